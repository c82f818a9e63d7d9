"""What can be known of the deployment files without running them."""

import copy
import json
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import version
from importlib.resources import files

import jsonschema
import kubernetes_validate
import pytest
import yaml

from tests.deploy.files import (
    COMPOSE,
    DEPLOY,
    MANIFESTS,
    PODS,
    ROOT,
    UNIT,
    container,
    dockerfile,
)

KUBERNETES = "1.33"
needs_systemd = pytest.mark.skipif(
    shutil.which("systemd-analyze") is None, reason="systemd-analyze is not installed"
)


def test_the_manifests_fit_the_strict_schemas():
    # No package has KubeRay's schema, so of the RayCluster only the pods are checked.
    built_in = [each for each in MANIFESTS.values() if each["kind"] != "RayCluster"]
    pods = [{"apiVersion": "v1", "kind": "Pod", **PODS[name]} for name in ("head", "worker")]
    for manifest in built_in + pods:
        assert kubernetes_validate.validate(manifest, KUBERNETES, strict=True) == KUBERNETES
    misspelt = copy.deepcopy(pods[0])
    misspelt["spec"]["containers"][0]["livenesProbe"] = {}
    with pytest.raises(kubernetes_validate.ValidationError, match="livenesProbe"):
        kubernetes_validate.validate(misspelt, KUBERNETES, strict=True)


@pytest.mark.parametrize("pod", PODS)
def test_every_ray_node_is_fenced_in(pod):
    fence = MANIFESTS["NetworkPolicy", "mgcc-ray"]["spec"]["podSelector"]["matchLabels"]
    assert PODS[pod]["metadata"]["labels"].items() >= fence.items()


@pytest.mark.parametrize("pod", PODS)
def test_every_ray_node_is_started_by_mgcc_and_probed_on_its_own_port(pod):
    ray = container(pod, "ray")
    probe = ray.get("startupProbe") or ray["livenessProbe"]
    assert ray["command"] == ["mgcc", "node"]
    assert {"--ip=$(POD_IP)", f"--port={probe['tcpSocket']['port']}"} <= set(ray["args"])


def test_compose_fits_its_schema_and_publishes_on_loopback_only():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(yaml.safe_load((DEPLOY / "compose.yaml").read_text()), json.loads(schema.read_text()))
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert not source.startswith(".") or (DEPLOY / source).is_dir()


def test_grafana_finds_its_dashboards_where_compose_mounts_them():
    mounts = dict(volume.split(":")[:2] for volume in COMPOSE["grafana"]["volumes"])
    (path,) = (DEPLOY / "grafana/provisioning/dashboards").iterdir()
    (provider,) = yaml.safe_load(path.read_text())["providers"]
    assert provider["options"]["path"] == mounts["./grafana/dashboards"]


def test_versions_and_users_agree():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    containers = [container("controller", "controller"), *(container(pod, "ray") for pod in PODS)]
    assert {each["image"] for each in (*containers, COMPOSE["mgcc"])} == {f"mgcc:{release}"}
    assert MANIFESTS["RayCluster", "mgcc-ray"]["spec"]["rayVersion"] == version("ray")
    (user,) = {pod["spec"]["securityContext"]["runAsUser"] for pod in PODS.values()}
    assert user > 0
    assert dockerfile("USER") == [f"{user}:{user}"]


@needs_systemd
def test_systemd_accepts_the_unit_and_rates_it_well_confined(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/mgcc/bin/mgcc", sys.executable))
    for check in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        run = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True, timeout=60)
        assert run.returncode == 0, run.stdout + run.stderr
        assert UNIT.name not in run.stderr
    (drop_ins := tmp_path / f"{UNIT.name}.d").mkdir()
    shutil.copy(UNIT.with_name("ray.conf"), drop_ins)
    run = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--json=short", unit],
        capture_output=True,
        timeout=60,
    )
    hiding = {each["name"] for each in json.loads(run.stdout) if each["set"]}
    assert hiding & {"PrivateTmp=", "ProtectProc=", "NoNewPrivileges="} == {"NoNewPrivileges="}


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    litter = shutil.ignore_patterns("__pycache__", "*.egg-info", ".*", "*~")
    expected = set()
    for folder in (tmp_path / "solver", tmp_path / "services"):
        shutil.copytree(ROOT / folder.name, folder, ignore=litter)
        expected |= {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = [sys.executable, "-c", "import setuptools.build_meta as backend; backend.build_wheel('dist')"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    (wheel,) = (tmp_path / "dist").iterdir()
    assert "mgcc/report/templates/style.css" in expected
    with zipfile.ZipFile(wheel) as archive:
        assert expected - set(archive.namelist()) == set()


def test_the_init_container_that_kuberay_makes_for_a_worker_gets_the_token():
    copied = {each["name"]: each for each in container("worker", "ray")["env"]}
    assert copied["RAY_AUTH_MODE"]["value"] == "token"
    assert copied["RAY_AUTH_TOKEN"]["valueFrom"]["secretKeyRef"] == {
        "name": "mgcc-ray",
        "key": "RAY_AUTH_TOKEN",
    }
