"""Whole uses of Ray, each run as a process of its own. Each reports in JSON, one object a line."""

import json
import os
import signal
import site
import subprocess
import sys
import time

import psutil

from droopflow.errors import InputError
from droopflow.io.case_file import load_case
from droopflow.search.options import SearchOptions
from droopflow.search.run import search
from droopflow.studies.dispatch.study import dispatch
from mgcc.cluster import ClusterError, open_executor
from tests.search import problems
from tests.support.network import read_traffic, survivors, watched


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
    before, report = caller_state(), {}
    try:
        with open_executor(workers=1) as executor:
            report["kept_inside"] = dict(os.environ) == before[0]
            report |= {"folder": ray_folder(), "results": fingerprints(executor)}
            started = psutil.Process().children(recursive=True)
            report["imported_ray"] = "ray" in sys.modules
            seconds_until_gone(executor, lambda: signal.raise_signal(signal.SIGTERM))
    except SystemExit as stop:
        report["exit_code"] = stop.code
    left = survivors(started, timeout_s=0)
    return {**report, "kept_after": caller_state() == before, "started": len(started), "left": len(left)}


def endless():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    with open_executor(workers=1) as executor:

        def announce(progress):
            if progress.evaluations == 1:
                print(json.dumps({"folder": ray_folder()}), flush=True)

        while True:
            result = search(
                problems.SPHERE, SearchOptions(budget=10**9), executor=executor, progress=announce
            )
            print(json.dumps({"interrupted": result.interrupted}), flush=True)


def refusal(**options):
    try:
        with open_executor(**options):
            return None
    except InputError as error:
        return str(error)


def run(command, **options):
    """What a scenario printed, which must be its report and nothing else."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def watch(command, folder):
    """Run a scenario under strace, as a user with an empty HOME."""
    home = folder / "home"
    home.mkdir()
    environment = os.environ | {"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}
    report = run(watched(command, folder / "trace"), env=environment)
    return report, read_traffic(folder / "trace"), home


def command(scenario):
    return [sys.executable, "-m", "tests.cluster.scenarios", scenario]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
