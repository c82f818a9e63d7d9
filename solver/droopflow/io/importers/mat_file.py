"""The variables of a MATLAB .mat file."""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from droopflow.errors import InputError
from droopflow.io.importers.matlab import Matrix
from droopflow.io.text import MAX_UNPACKED_BYTES

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_variables(content: bytes, where: str) -> dict[str, Matrix | None]:
    """The variables under names such as `mpc.bus`. What is not a real matrix is None."""
    from scipy.io import loadmat  # slow to import

    try:
        _check_unpacked_size(content, where)
        with warnings.catch_warnings(action="ignore"):
            stored = loadmat(io.BytesIO(content))
    except InputError:
        raise
    except Exception as error:  # SciPy passes on whatever a damaged file causes
        raise InputError(
            f"{where}: not a readable .mat file ({error}); save it again with save('case.mat', 'mpc', '-v7')"
        ) from None
    variables: dict[str, Matrix | None] = {}
    for name, value in stored.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            variables |= {f"{name}.{key}": _matrix(value.flat[0][key]) for key in value.dtype.names}
        elif not name.startswith("__"):
            variables[name] = _matrix(value)
    return variables


def _matrix(value: Any) -> Matrix | None:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 2:
        return value.astype(np.float64)
    return None


def _check_unpacked_size(content: bytes, where: str) -> None:
    order = ">" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"MI" else "<"
    at, unpacked = _HEADER_BYTES, 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if size == 0:
            return
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            for start in range(at + 8, min(at + 8 + size, len(content)), 4096):
                unpacked += len(stream.decompress(content[start : min(start + 4096, at + 8 + size)]))
                if unpacked > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"{where}: unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB; "
                        "save the case alone"
                    )
        at += 8 + size
