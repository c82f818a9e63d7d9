"""The one place that turns a file into bytes and text, and text into a file."""

import codecs
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from droopflow.errors import InputError

MAX_FILE_BYTES = 100 * 2**20
MAX_UNPACKED_BYTES = 500 * 2**20  # of a workbook or a .mat file

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCED = re.compile(r"```\w*(\n.*\n)```", re.DOTALL)
_DECLARATION = re.compile(rb'^"?[#%][^\n]*?\b(?:en)?coding[:=] *([-\w.]+)', re.MULTILINE | re.IGNORECASE)
# Signs and letters that the western, central European and Turkish Windows code pages share, each where
# Latin text has it. Cyrillic, Greek and East Asian text has longer runs, away from ASCII letters.
_LETTERS = "[ÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúü]{1,2}"
_PLAUSIBLE = re.compile(
    rf"(?<![^\0-\x7f])(?:(?<=[A-Za-z]){_LETTERS}|{_LETTERS}(?=[A-Za-z])|[\xa0°µ§±]|[€–—](?![A-Za-z]))"
    r"(?![^\0-\x7f])"
)


def read_bytes(path: Path) -> bytes:
    """The content of a file of at most MAX_FILE_BYTES."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name; check the path") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 20} MiB; split the file")
    return content


def decode(content: bytes, where: str) -> str:
    """Text with plain line ends, from Unicode, a declared code page, or unmistakable Windows-1252."""
    encoding = _encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        legacy = _legacy_text(content, where) if encoding == "utf-8" else None
        if legacy is None:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{where}, line {line}: the byte 0x{content[error.start]:02x} is not {encoding.upper()} "
                "text, and its code page is in doubt; save the file with the encoding UTF-8, or name the "
                "code page in a first line such as `# encoding: windows-1252`"
            ) from None
        text = legacy
    if "\0" in text:
        raise InputError(f"{where}: not a text file; save it as text with the encoding UTF-8")
    # A trailing Ctrl-Z is the end mark that DOS tools append.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted with its Markdown fence. The line of the fence stays, so that line numbers hold.
    fenced = _FENCED.fullmatch(text.rstrip()) if text.startswith("```") else None
    return fenced[1] if fenced else text


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, all of it or none."""
    with replacing(path) as file:
        file.write(text)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A UTF-8 file to write, so that the path holds its old content or all of the new, whatever happens."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        file = draft.open("x", encoding="utf-8", newline="\n")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from None


def _legacy_text(content: bytes, where: str) -> str | None:
    """The text of a file that is not UTF-8; None where its code page would be a guess."""
    if declared := _DECLARATION.search(b"\n".join(content[:1000].splitlines()[:2])):
        name = declared[1].decode()
        try:
            return content.decode(name)
        except (LookupError, ValueError):
            raise InputError(
                f"{where}: not text in the encoding {name!r} that it declares; "
                "correct the name, such as windows-1250, or save the file with the encoding UTF-8"
            ) from None
    # UTF-8 with a damaged byte is no legacy file.
    if not content.decode("utf-8", "ignore").isascii():
        return None
    text = content.decode("cp1252", "replace")
    return text if _PLAUSIBLE.sub("", text).isascii() else None


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte of each ASCII character.
    head = content[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return "utf-8"
