"""Run a deployment's own commands as plain processes: python -m tests.deploy.rehearsal NAME.

Its paths are moved into a temporary folder, its hosts to 127.0.0.1, and its ports to free ones.
"""

import json
import os
import re
import secrets
import shlex
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

from mgcc.cluster.environment import private_home
from mgcc.cluster.processes import end_session
from mgcc.cluster.signals import sigterm_unwinds
from tests.deploy import files
from tests.support.commands import mgcc
from tests.support.network import has_loopback_only

_PATH = re.compile(r"(?<![\w/.])(?=/(?:etc|var|tmp|prometheus)\b)")
_HOST = re.compile(r"\b(?:0\.0\.0\.0|mgcc-ray-head-svc|mgcc|plant|localhost)(?=:\d)|\$\(POD_IP\)")
_PORT = re.compile(r"(?<=[:=])(?:50051|50052|9464|9090|6379|6380)\b")


class Machine(ExitStack):
    def __init__(self, root):
        super().__init__()
        self.root, self.running, self._ports = root, [], {}
        for folder in ("var/lib/mgcc", "tmp"):
            (root / folder).mkdir(parents=True)

    def local(self, text):
        text = text.replace("/opt/mgcc/bin/", "")
        text = _PATH.sub(str(self.root), text)
        return _PORT.sub(lambda match: self._port(match[0]), _HOST.sub("127.0.0.1", text))

    def _port(self, port):
        while port not in self._ports:
            with socket.create_server(("127.0.0.1", 0)) as free:
                if (number := str(free.getsockname()[1])) not in self._ports.values():
                    self._ports[port] = number
        return self._ports[port]

    def write(self, contents):
        for name, text in contents.items():
            path = Path(self.local(name))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(self.local(text))

    def start(self, command, variables=None):
        environment = os.environ | {key: self.local(value) for key, value in (variables or {}).items()}
        environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        process = subprocess.Popen([*map(self.local, command)], env=environment, start_new_session=True)
        self.callback(process.wait)
        self.callback(end_session, process.pid)
        self.running.append(process)
        return process

    def call(self, command):
        """A client's command, in this process."""
        assert command[0] == "mgcc"
        ran = mgcc(*map(self.local, command[1:]))
        if ran.status >= 128:  # the signal was meant for the rehearsal
            sys.exit(ran.status)
        return ran

    def until(self, condition):
        deadline = time.monotonic() + 240
        while True:
            with suppress(OSError):
                if found := condition():
                    return found
            assert [each.args for each in self.running if each.poll() is not None] == []
            assert time.monotonic() < deadline
            time.sleep(0.3)

    def listens(self, port):
        with socket.create_connection(("127.0.0.1", int(self._port(str(port)))), timeout=5):
            return True

    def stop(self, process):
        process.terminate()
        assert process.wait(30) == 0
        self.running.remove(process)

    def plan_a_night(self, *options):
        (self.root / "night.csv").write_text("load_kw,W1_kw,W2_kw\n1200,700,600\n")
        ran = mgcc("forecast", self.root / "night.csv", *map(self.local, options))
        assert ran.status == 0, ran
        return ran.out


def _get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as reply:
        return reply.read().decode()


# The embedded Ray has tests of its own, and takes seconds to start.
_IN_PROCESS = {"MGCC_SERVER_WORKERS": "0"}


def compose(machine):
    entry, services = json.loads(files.dockerfile("ENTRYPOINT")[0]), files.COMPOSE
    controller = machine.start(
        entry + services["mgcc"]["command"], services["mgcc"]["environment"] | _IN_PROCESS
    )
    plant = machine.start(entry + services["plant"]["command"])
    folder = files.DEPLOY / "prometheus"
    machine.write({f"/etc/prometheus/{path.name}": path.read_text() for path in folder.glob("*.yml")})
    machine.start(["prometheus", *services["prometheus"]["command"]])
    machine.until(lambda: machine.listens(50051) and machine.listens(50052))
    machine.until(lambda: machine.call(services["mgcc"]["healthcheck"]["test"][1:]).status == 0)
    agents = machine.start(entry + services["agents"]["command"])
    metrics = machine.local("http://mgcc:9464/metrics")
    machine.until(lambda: set(re.findall(r"(?m)^mgcc_agent_connected\S* (\S+)", _get(metrics))) == {"1.0"})
    assert "acknowledged" in machine.plan_a_night("--controller", "mgcc:50051")
    machine.until(lambda: metrics in _get(machine.local("http://localhost:9090/api/v1/targets")))
    for process in (agents, plant, controller):
        machine.stop(process)
    assert (machine.root / "var/lib/mgcc/store.sqlite").is_file()


def image(machine):
    for command in files.dockerfile("RUN")[-1].split("&&"):
        assert machine.call(shlex.split(command)).status == 0
    assert machine.call(["mgcc", *json.loads(files.dockerfile("CMD")[0])]).status == 0


def systemd(machine):
    machine.write({"/etc/mgcc/serve.yaml": (files.DEPLOY / "systemd/serve.yaml").read_text()})
    variables = dict(each.split("=") for each in files.unit_setting("Environment"))
    del variables["NUMBA_CACHE_DIR"]  # an empty one would cost a compilation
    ports = {"MGCC_SERVER_LISTEN": "localhost:50051", "MGCC_SERVER_METRICS": "localhost:9464"}
    controller = machine.start(files.unit_setting("ExecStart"), variables | ports | _IN_PROCESS)
    machine.until(lambda: machine.listens(50051))
    machine.until(lambda: machine.call(["mgcc", "pause", "--controller", "localhost:50051"]).status == 0)

    # The manual's backup, of a store that is in use.
    manual = (files.ROOT / "docs/how-to/deploy.md").read_text()
    (backup,) = [line for line in manual.splitlines() if "bin/mgcc backup" in line]
    words = [machine.local(word) for word in shlex.split(backup)]
    subprocess.run([sys.executable, "-m", "mgcc", *words[words.index("backup") :]], check=True, timeout=60)
    machine.stop(controller)
    from_backup = ports | _IN_PROCESS | {"MGCC_SERVER_STORE": "/var/lib/mgcc/backup.sqlite"}
    machine.start(files.unit_setting("ExecStart"), variables | from_backup)
    metrics = machine.local("http://localhost:9464/metrics")
    machine.until(lambda: 'mgcc_paused{microgrid="island33"} 1.0' in _get(metrics))


def kubernetes(machine):
    assert has_loopback_only()
    head, controller = files.container("head", "ray"), files.container("controller", "controller")
    machine.write(files.mounted_files("controller", controller))
    assert mgcc("credentials", "island33", "--out", machine.root / "trial").status == 0
    for name in ("server", "viewer"):
        shutil.copytree(machine.root / "trial" / name, machine.root / "etc/mgcc" / name)

    # The head takes the work here. tests/cluster has workers on hosts of their own.
    secret, sidecar = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}, files.container("controller", "ray")
    machine.start([*head["command"], *head["args"], "--cpus=1"], secret)
    machine.until(lambda: machine.listens(head["readinessProbe"]["tcpSocket"]["port"]))
    machine.start([*sidecar["command"], *sidecar["args"]], secret)
    machine.until(lambda: machine.listens(sidecar["startupProbe"]["tcpSocket"]["port"]))

    probes = [controller[f"{kind}Probe"]["exec"]["command"] for kind in ("startup", "readiness", "liveness")]
    process = machine.start(
        controller["command"], secret | {"MGCC_SERVER_WORKERS": "1", "MGCC_SERVER_ADVISORY": "1"}
    )
    machine.until(lambda: machine.listens(50051))
    for probe in probes:
        machine.until(lambda probe=probe: machine.call(probe).status == 0)
    assert machine.call(probes[0][: probes[0].index("--credentials")]).status != 0
    shutil.copytree(machine.root / "trial/forecaster", machine.root / "etc/forecaster")
    machine.plan_a_night("--controller", "mgcc:50051", "--credentials", "/etc/forecaster")
    status = machine.call([*probes[0], "--json"]).out
    assert "cluster_lost" not in status, status
    machine.stop(process)
    assert machine.call(probes[-1]).status != 0


if __name__ == "__main__":
    with sigterm_unwinds(), private_home() as short_folder, Machine(short_folder) as rehearsed:
        globals()[sys.argv[1]](rehearsed)
