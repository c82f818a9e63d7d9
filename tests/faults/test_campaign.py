"""The shortest campaign in which every kind of fault strikes."""

import json
import subprocess
import sys

import pytest

from tests.faults.checker import GUARANTEES
from tests.faults.rounds import KINDS


@pytest.mark.skipif(sys.platform != "linux", reason="the full disk needs prlimit")
def test_every_kind_of_fault_breaks_no_guarantee(request):
    command = [sys.executable, "-m", "tests.faults.campaign", "--faults=0", "--seed=0"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=request.config.rootpath)
    assert run.returncode == 0, run.stdout + run.stderr
    summary = json.loads(run.stdout)
    assert set(summary["by_kind"]) >= set(KINDS)
    assert summary["breaches"] == {guarantee.__name__: [] for guarantee in GUARANTEES}
    assert summary["plant_states"] > 100
