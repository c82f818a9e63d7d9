"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off. Division follows IEEE and never raises.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """A small step that is merged into its caller."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def step(function: Function) -> Function:
    """A pass over the nodes or units, called only from compiled code."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def _digest_of_sources() -> str:
    """Of the files from which compiled code elsewhere takes steps and constants."""
    here = Path(__file__)
    sources = [here, *sorted(here.parent.glob("physics/kernel/*.py")), here.parent / "model" / "grid.py"]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


_DIGEST = _digest_of_sources()


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """numba never syncs its files, so a power cut can empty them. It would then raise at every start."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()  # or the damaged index would also keep the new code from being saved
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def entry(function: Function) -> Function:
    """A kernel that Python calls: it releases the GIL, and is cached where a folder is writable."""
    # numba's cache sees edits to this function's own file only, but names its files after the function.
    function.__qualname__ += f"_{_DIGEST}"
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        kernel._cache = _ForgivingCache(function)
    return cast(Function, kernel)
