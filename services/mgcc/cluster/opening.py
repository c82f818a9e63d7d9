"""Choose an executor from the user's two options."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from droopflow.errors import InputError
from droopflow.search.executor import Executor, InProcessExecutor
from mgcc.cluster.executor import RayExecutor
from mgcc.cluster.launcher import launch_ray

MOST_WORKERS = 64


@contextmanager
def open_executor(*, workers: int | None = None, address: str | None = None) -> Iterator[Executor]:
    """Run searches in this process, on an embedded Ray, or on the Ray cluster at `address` (HOST:PORT).

    `workers=0`, or neither option, means this process. An address alone uses the cluster's CPUs as the
    searches need them, also those of nodes that join later.
    """
    if is_in_process(workers, address):
        yield InProcessExecutor()
        return
    with launch_ray(workers, address) as link:
        yield RayExecutor(link)


def is_in_process(workers: int | None, address: str | None) -> bool:
    """Whether these options ask for no Ray. Raises InputError for a number of workers that is none."""
    if workers is not None and (type(workers) is not int or not 0 <= workers <= MOST_WORKERS):
        raise InputError(f"The number of workers is {workers!r}. Give one from 0 to {MOST_WORKERS}.")
    if workers == 0 or (workers is None and address is None):
        return True
    require_ray_platform()
    return False


def require_ray_platform() -> None:
    """Raise InputError where Ray cannot be kept quiet."""
    if sys.platform == "win32":
        # There Ray looks for its quiet file under USERPROFILE, and would ask the cloud metadata addresses.
        raise InputError("mgcc does not run Ray on Windows. Give --workers 0, or use Linux.")
