"""Ending the driver and everything that it started."""

import os
import time
from contextlib import suppress

import psutil

_EXIT_TIMEOUT_S = 5


def end_session(driver_pid: int) -> None:
    """Kill a driver's processes, but for the calling one. The driver must not have been waited for yet.

    Ray keeps nothing worth a graceful stop, and that would hang on a cluster that is half gone.
    """
    deadline = time.monotonic() + _EXIT_TIMEOUT_S
    members: set[psutil.Process] = set()
    while time.monotonic() < deadline:
        members = {process for process in members | _members(driver_pid) if _is_running(process)}
        if not members:
            return
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)


def _members(driver_pid: int) -> set[psutil.Process]:
    found = set()
    with suppress(psutil.Error):
        driver = psutil.Process(driver_pid)
        found = {driver, *driver.children(recursive=True)}
    # A process whose parent was killed is no longer a descendant, but is still in the driver's session.
    for pid in psutil.pids() if hasattr(os, "getsid") else ():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == driver_pid:
                found.add(psutil.Process(pid))
    return {process for process in found if process.pid != os.getpid()}


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False
