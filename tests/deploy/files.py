"""The files under deploy/, as data."""

import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
UNIT = DEPLOY / "systemd/mgcc.service"

COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = {
    (each["kind"], each["metadata"]["name"]): each
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
}
RAY_CLUSTER = MANIFESTS["RayCluster", "mgcc-ray"]["spec"]
PODS = {
    "controller": MANIFESTS["StatefulSet", "mgcc"]["spec"]["template"],
    "head": RAY_CLUSTER["headGroupSpec"]["template"],
    "worker": RAY_CLUSTER["workerGroupSpecs"][0]["template"],
}


def container(pod, name):
    spec = PODS[pod]["spec"]
    return next(each for each in spec["containers"] + spec.get("initContainers", []) if each["name"] == name)


def config_map(name):
    return MANIFESTS["ConfigMap", name]["data"]


def mounted_files(pod, container):
    """Path -> text, of the config maps that the container mounts."""
    volumes = {each["name"]: each for each in PODS[pod]["spec"]["volumes"]}
    return {
        f"{mount['mountPath']}/{name}": text
        for mount in container["volumeMounts"]
        if (source := volumes.get(mount["name"], {}).get("configMap"))
        for name, text in config_map(source["name"]).items()
    }


def unit_setting(key):
    (line,) = [line for line in UNIT.read_text().splitlines() if line.startswith(f"{key}=")]
    return shlex.split(line.partition("=")[2])


def dockerfile(instruction):
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{instruction} ")]
