"""A short run of each command that has --json and needs no running controller."""

import json
import subprocess
import sys

from tests.release.facts import HERE
from tests.release.outputs import key_facts, run_facts

SITE = HERE / "site.yaml"
_NETWORK = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.1 0.02 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 1 -1 1 1 1 1 0];
mpc.branch = [1 2 0.01 0.02 0 0 0 0 0 0 1 -360 360];
"""


def offline_facts(folder):
    table, network = folder / "rows.csv", folder / "feeder.m"
    table.write_text("time,load_kw\n2026-01-01T00:00Z,12\n2026-01-01T01:00Z,15\n")
    network.write_text(_NETWORK)
    study = (SITE, "--budget", 200)
    runs = {
        "flow": (SITE, "--loadability"),
        "flow (violations)": (SITE, "--load-scale", 3, "--no-limits"),
        "flow (table)": (SITE, "--forecast", table),
        "import": (network, "--out", folder / "feeder.yaml"),
        "stability": (SITE,),
        "dispatch": study,
        "site": study,
        "dump-load": (*study, "--unscreened", "--scenarios", table),
        "partition": (*study, "--unscreened", "--parts", 2),
        "reconfigure": (SITE, "--states", "none", "--objectives", "loss_kw"),
        "reproduce": ("dump-69-free", "--seeds", 1),
        "credentials": (SITE, "--out", folder / "trial"),
    }
    failures = {
        "flow (no equilibrium)": (SITE, "--load-scale", 9),
        "flow (bad input)": (folder / "missing.yaml",),
        "dispatch (infeasible)": (*study, "--max", "fuel=0.001"),
    }
    return {
        fact
        for name, arguments in (runs | failures).items()
        for fact in run_facts(name, *arguments, fails=name in failures)
    }


def demo_facts():
    # In a process of its own, because it takes over the signals.
    command = [sys.executable, "-m", "mgcc", "demo", "--intervals=1", "--workers=0", "--json"]
    ran = subprocess.run(command, stdout=subprocess.PIPE, timeout=300)
    return {f"mgcc demo exits with {ran.returncode}", *key_facts("mgcc demo", json.loads(ran.stdout))}
