"""The commands in the deployment files, as plain processes on loopback."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.deploy.files import ROOT
from tests.support.network import confined, is_confined


def rehearse(name):
    command = confined([sys.executable, "-m", "tests.deploy.rehearsal", name])
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as run:
        try:
            printed, _ = run.communicate(timeout=400)
        finally:
            run.terminate()  # unlike a kill, this lets it end what it started
    assert run.returncode == 0, printed
    return printed


def test_the_image_compiles_its_kernels():
    rehearse("image")


@pytest.mark.skipif(shutil.which("prometheus") is None, reason="prometheus is not installed")
def test_the_compose_stack_rolls_out_a_plan_and_logs_it_as_json():
    lines = [json.loads(line) for line in rehearse("compose").splitlines() if line.startswith("{")]
    assert any(line.get("microgrid") == "island33" for line in lines)


def test_the_unit_serves_and_a_backup_of_its_store_restores():
    rehearse("systemd")


def test_the_controllers_pod_plans_on_the_ray_head_and_passes_its_probes():
    if not is_confined():
        pytest.skip("unshare or ip is missing, or may not make a loopback-only namespace")
    assert "planning in-process" not in rehearse("kubernetes")
