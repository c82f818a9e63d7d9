"""One study's child process, as the controller sees it.

The child finds its job in its folder and leaves its parts there. It prints each change as a line: a Study
message in JSON. A line on its standard input cancels it, and the end of that input ends it at once.
"""

import asyncio
import json
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from google.protobuf import json_format

from mgcc.cluster.launcher import Pass
from mgcc.controller.studies.records import JOB, OUTPUTS
from mgcc.v1 import studies_pb2 as api

CANCEL_GRACE_S = 60.0
_WORKER = "mgcc.cli.study_worker"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def prepare_folder(folder: Path, job: bytes, *, fresh: bool) -> None:
    """Put the job in place. A first start must not find the checkpoint of an earlier store's study."""
    if fresh:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / JOB).write_bytes(job)


def read_outputs(folder: Path) -> dict[str, bytes]:
    """The compressed parts that a child has left."""
    return {name: (folder / name).read_bytes() for name in OUTPUTS if (folder / name).exists()}


async def run_child(
    folder: Path,
    *,
    niceness: int,
    cluster: Pass | None,
    cancelled: asyncio.Event,
    on_progress: Callable[[api.Study], None],
) -> api.Study:
    """Run the job to its end, and give the fields of its final state."""
    # In a group of its own, so that a terminal's Ctrl-C reaches only the controller.
    child = await asyncio.create_subprocess_exec(
        *(
            sys.executable,
            "-P",
            "-m",
            _WORKER,
            str(folder),
            str(niceness),
            json.dumps(cluster and vars(cluster)),
        ),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        process_group=0,
    )
    canceller = asyncio.create_task(_pass_on_cancel(child, cancelled))
    try:
        _lower_priority(child.pid, niceness)
        assert child.stdout is not None
        async for line in child.stdout:
            if not line.endswith(b"\n"):
                break
            change = json_format.Parse(line, api.Study())
            if change.state:
                return change
            on_progress(change)
        status = await child.wait()
    finally:
        canceller.cancel()
        with suppress(ProcessLookupError):
            child.kill()
        await child.communicate(b"")
    if cancelled.is_set():
        return api.Study(state=api.STUDY_STATE_CANCELLED, message="it was ended before it gave a result")
    message = f"its process ended with status {status}; see the controller's log, and its free memory"
    return api.Study(state=api.STUDY_STATE_FAILED, message=message)


def _lower_priority(pid: int, niceness: int) -> None:
    with suppress(psutil.NoSuchProcess):
        if sys.platform == "win32":
            psutil.Process(pid).nice(psutil.IDLE_PRIORITY_CLASS)
        else:
            psutil.Process(pid).nice(min(19, psutil.Process().nice() + niceness))


async def _pass_on_cancel(child: asyncio.subprocess.Process, cancelled: asyncio.Event) -> None:
    await cancelled.wait()
    assert child.stdin is not None
    child.stdin.write(b"cancel\n")
    await asyncio.sleep(CANCEL_GRACE_S)
    with suppress(ProcessLookupError):
        child.kill()
