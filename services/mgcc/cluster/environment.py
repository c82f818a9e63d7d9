"""The settings that keep Ray quiet and on loopback."""

import os
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

QUIET_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # `ray start` posts one report even with the statistics off. Port 9 is the discard port.
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    # Despite its name, this makes Ray use loopback for every listener on Linux too.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # A proxy would carry that report off the machine.
    "no_proxy": "*",
}

# Ray's default reserves 30 % of the memory, and only small jobs travel.
OBJECT_STORE_BYTES = 128 * 2**20

# A Unix socket's path may have 103 bytes, and the folder and Ray add up to 80 to this root.
_LONGEST_TEMP_ROOT = 23


@contextmanager
def private_home() -> Iterator[Path]:
    """A folder for Ray's HOME, token and logs, removed afterwards."""
    root = tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_TEMP_ROOT and os.access("/tmp", os.W_OK):
        root = "/tmp"
    with tempfile.TemporaryDirectory(prefix="mgcc-", dir=root, ignore_cleanup_errors=True) as folder:
        # Without this file, a new cluster asks the cloud metadata addresses where it runs.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
        yield Path(folder)


def quiet_environment(home: Path) -> dict[str, str]:
    """The variables for any process that starts or joins Ray, given a `private_home`."""
    return {
        **QUIET_SETTINGS,
        "HOME": str(home),
        # Workers still need the packages and compiled kernels under the real HOME.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def users_token() -> dict[str, str]:
    """The variable that names the token in the real HOME, where a private one would hide it."""
    path = os.path.expanduser("~/.ray/auth_token")
    return (
        {"RAY_AUTH_TOKEN_PATH": os.environ.get("RAY_AUTH_TOKEN_PATH", path)} if os.path.exists(path) else {}
    )
