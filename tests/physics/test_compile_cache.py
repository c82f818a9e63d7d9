"""A compile cache that cannot be read or written costs time only."""

import os
import resource
import signal
import subprocess
import sys

import pytest

PROGRAM = """
from droopflow.compiler import entry

@entry
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def answer_and_hits(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, **options
        ).stdout.split()

    return answer_and_hits


def test_emptied_files_are_replaced(run, tmp_path):
    assert run() == ["42", "0"]
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(b"")
    assert [run(), run()] == [["42", "0"], ["42", "1"]]


def test_a_disk_that_takes_no_more_is_no_error(run):
    def without_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    assert run(preexec_fn=without_room) == ["42", "0"]
