"""The shortest campaign in which every kind of fault strikes."""

import json
import subprocess
import sys

import pytest

from tests.faults.checker import GUARANTEES
from tests.faults.grids import GRIDS
from tests.faults.rounds import KINDS


@pytest.mark.skipif(sys.platform != "linux", reason="the full disk needs a mount namespace")
@pytest.mark.parametrize("grid", GRIDS)
def test_every_kind_of_fault_breaks_no_guarantee(request, grid):
    command = [sys.executable, "-m", "tests.faults.campaign", f"--grid={grid}", "--faults=0", "--seed=0"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=request.config.rootpath)
    assert run.returncode == 0, run.stdout + run.stderr
    summary = json.loads(run.stdout)
    assert set(summary["by_kind"]) >= set(KINDS)
    assert summary["breaches"] == {guarantee.__name__: [] for guarantee in GUARANTEES}
    assert summary["plant_states"] > 100
