"""The `format` key, by which a file says what version of mgcc can read it."""

from droopflow.errors import InputError
from droopflow.io.validation import shown


def check_format(value: object, supported: int, where: str, *, kind: str) -> None:
    """Accept the supported format as `1`, `"1"` or `1.0`. `kind` names such files, in the plural."""
    version = str(value).strip().removesuffix(".0") if isinstance(value, str | int | float) else ""
    if version.isdecimal() and len(version) < 10 and int(version) > supported:
        raise InputError(
            f"{where}: format is {version}, but this version reads {kind} up to format {supported}; "
            "upgrade mgcc"
        )
    if version != str(supported):
        raise InputError(f"{where}: format is {shown(value)}; use {supported}")
