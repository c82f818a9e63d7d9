"""Whole uses of Ray, each run as a process of its own. Each prints one JSON object."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

from droopflow.errors import InputError
from droopflow.io.case_file import load_case
from droopflow.search.options import SearchOptions
from droopflow.search.run import search
from droopflow.studies.dispatch import dispatch
from mgcc.cluster import ClusterError, open_executor
from mgcc.cluster.environment import private_home, quiet_environment
from mgcc.cluster.processes import end_session
from tests.search import problems
from tests.support.network import survivors


def fingerprints(executor):
    """The exact results of a dispatch and a few searches."""
    plan = dispatch(load_case("island33"), options=SearchOptions(seed=3), executor=executor).chosen
    return [repr(plan.settings)] + [
        search(problem, SearchOptions(seed=3, budget=9000), executor=executor).candidates.tobytes().hex()
        for problem in (problems.CROWDED, problems.ZDT2, problems.MIXED)
    ]


def caller_state():
    return dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT), sys.excepthook


def ray_driver():
    """The newest driver that this process started."""
    drivers = [child for child in psutil.Process().children() if "mgcc.cluster.driver" in child.cmdline()]
    return max(drivers, key=psutil.Process.create_time)


def ray_folder():
    return ray_driver().cmdline()[-1]


def kill(root, prefix):
    """kill -9 the descendants of `root` whose name starts so, and count them."""
    victims = [process for process in root.children(recursive=True) if process.name().startswith(prefix)]
    for process in victims:
        process.kill()
    return len(victims)


def seconds_until_gone(executor, sabotage):
    """How long a search with no end goes on after the sabotage."""
    began = []

    def once(progress):
        if not began:
            sabotage()
            began.append(time.monotonic())

    try:
        search(problems.SPHERE, SearchOptions(budget=10**9), executor=executor, progress=once)
    except ClusterError as error:
        return {"seconds": time.monotonic() - began[0], "error": str(error)}


def embedded():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    before = caller_state()
    with open_executor(workers=1) as executor:
        report = {"kept_inside": caller_state() == before, "folder": ray_folder()}
        report["results"] = fingerprints(executor)
        started = psutil.Process().children(recursive=True)
        report["imported_ray"] = "ray" in sys.modules
        report["gone"] = seconds_until_gone(executor, ray_driver().kill)
    left = survivors(started, timeout_s=0)
    return {**report, "kept_after": caller_state() == before, "started": len(started), "left": len(left)}


def endless():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    with open_executor(workers=1) as executor:

        def announce(progress):
            if progress.evaluations == 1:
                print(json.dumps({"folder": ray_folder()}), flush=True)

        result = search(problems.SPHERE, SearchOptions(budget=10**9), executor=executor, progress=announce)
    return {"interrupted": result.interrupted}


@contextmanager
def head_node(user_home):
    """`ray start` as docs/ray.md gives it, with the token where a user keeps it."""
    token = user_home / ".ray" / "auth_token"
    token.parent.mkdir()
    token.write_text(os.urandom(32).hex())
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with private_home() as home:
        command = [Path(sys.executable).with_name("ray"), "start", "--head", "--block", f"--port={port}"]
        command += ["--include-dashboard=false", f"--temp-dir={home}", "--num-cpus=1"]
        command += ["--min-worker-port=0", "--max-worker-port=0", "--object-store-memory=100000000"]
        settings = {"RAY_AUTH_TOKEN_PATH": str(token), "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0"}
        environment = os.environ | quiet_environment(home) | settings
        head = psutil.Popen(command, env=environment, stdout=sys.stderr, start_new_session=True)
        try:
            deadline = time.monotonic() + 120
            while not (home / "ray_current_cluster").exists():
                assert head.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            yield f"127.0.0.1:{port}", head
        finally:
            end_session(head.pid)
            head.wait()


def refusal(**options):
    try:
        with open_executor(**options):
            return None
    except InputError as error:
        return str(error)


def joined():
    with head_node(Path.home()) as (address, head):
        report = {"too_many": refusal(workers=2, address=address)}
        with open_executor(address=address) as executor:
            report["results"] = fingerprints(executor)
            report["gone"] = seconds_until_gone(
                executor, lambda: kill(head, ("gcs_server", "raylet", "ray::"))
            )
    return report


def run(command, **options):
    """What a scenario printed, which must be its report and nothing else."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def command(scenario):
    return [sys.executable, "-m", "tests.cluster.scenarios", scenario]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
