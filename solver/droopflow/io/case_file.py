"""Reads and writes case files."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from droopflow.errors import InputError
from droopflow.io.builtin import builtin_cases, builtin_feeders
from droopflow.io.documents import read_document, write_document
from droopflow.io.format_version import check_format
from droopflow.io.importers.network import (
    MATPOWER_SUFFIXES,
    import_network,
    note_other_frequency,
    read_network,
    warn_of,
)
from droopflow.io.importers.pandapower_tables import is_pandapower
from droopflow.io.network_tables import TABLE_READERS
from droopflow.io.validation import shown, suggest, validate
from droopflow.model.case import Case

FORMAT = 1


def builtin_case_names() -> list[str]:
    """The names that `load_case` takes in place of a path."""
    return list(builtin_cases())


def load_case(source: str | os.PathLike[str]) -> Case:
    """The case in a YAML or JSON file, or else the built-in case of that name.

    A MATPOWER or pandapower file gives its network, without generators. What an import leaves out comes
    as a `NetworkWarning`.
    """
    name = os.fspath(source)
    path = Path(os.path.expanduser(name))
    if not os.path.exists(path) or os.path.isdir(path):
        path = _builtin_case(name)
    is_network = path.suffix.lower() in (*MATPOWER_SUFFIXES, ".xlsx")
    document = None if is_network else read_document(path)
    if is_network or is_pandapower(document):
        imported = import_network(path)
        warn_of(imported.notes, path)
        return imported.case
    if isinstance(document, dict):
        document.setdefault("name", path.stem[:200].strip() or "case")
    return _parse(document, path.parent, name)


def parse_case(document: Mapping[str, Any], *, folder: Path | None = None) -> Case:
    """The case in a mapping shaped like a case file. Its tables' paths start at `folder`, or here."""
    return _parse(document, folder or Path(), "case")


def save_case(case: Case, path: str | os.PathLike[str]) -> None:
    """Write the whole case as YAML or JSON, by the suffix. `load_case` gives back an equal case."""
    document = {"format": FORMAT, "name": case.name} | case.model_dump(mode="json", exclude_defaults=True)
    write_document(document, Path(os.path.expanduser(path)))


def _builtin_case(name: str) -> Path:
    cases = builtin_cases()
    if name in cases:
        return cases[name]
    if name in builtin_feeders():
        raise InputError(
            f"{name} is a feeder without generators; write a case file with `network: {name}`, "
            "`frequency_hz` and `generators`"
        )
    if name and os.path.isdir(name):
        raise InputError(f"{name}: is a folder; name the YAML or JSON case file in it")
    if Path(name).suffix or len(Path(name).parts) > 1:
        raise InputError(f"{name}: no such file; check the path, or use a built-in case: {', '.join(cases)}")
    raise InputError(f"{name!r} is neither a file nor a built-in case; {suggest(name, cases)}")


def _parse(document: object, folder: Path, where: str) -> Case:
    if not isinstance(document, Mapping):
        raise InputError(
            f"{where}: the content is {shown(document)}; a case is YAML or JSON with keys such as "
            "frequency_hz, generators, buses and lines"
        )
    # A heading with nothing under it, such as `capacitors:`, is the same as none.
    fields = {key: value for key, value in document.items() if value is not None}
    check_format(fields.pop("format", FORMAT), FORMAT, where, kind="cases")
    network = fields.pop("network", None)
    for key in fields:
        if key not in Case.model_fields:
            remedy = suggest(str(key), [*Case.model_fields, "network"])
            raise InputError(f"{where}: unknown key {shown(key)}; {remedy}")
    for table, read in TABLE_READERS.items():
        if isinstance(fields.get(table), str | os.PathLike):
            fields[table] = read(_table_path(fields[table], folder, f"{where}: {table}"))
    if network is not None:
        fields = _with_network(fields, network, folder, where)
    return validate(Case, fields, where)


def _beside(folder: Path, name: str | os.PathLike[str]) -> Path:
    # A case written on Windows must open elsewhere.
    return folder / os.path.expanduser(os.fspath(name).replace("\\", "/"))


def _table_path(name: str | os.PathLike[str], folder: Path, where: str) -> Path:
    path = _beside(folder, name)
    if not os.path.isfile(path):
        raise InputError(
            f"{where} is {shown(os.fspath(name))}, but there is no file {str(path)!r}; "
            "give a list, or the path of a CSV or xlsx table from the case file's folder"
        )
    return path


def _with_network(fields: dict[str, Any], name: object, folder: Path, where: str) -> dict[str, Any]:
    for table in ("buses", "lines"):
        if table in fields:
            raise InputError(f"{where}: network and {table} both give the {table}; keep one of them")
    feeders = builtin_feeders()
    if isinstance(name, str) and name in feeders:
        network: dict[str, Any] = read_document(feeders[name])
    elif name and isinstance(name, str | os.PathLike) and os.path.exists(path := _beside(folder, name)):
        network = _imported(path, fields)
    else:
        raise InputError(
            f"{where}: network is {shown(name)}, which is neither a file nor a built-in feeder; "
            f"use one of {', '.join(feeders)}, or a path from the case file's folder"
        )
    merged = network | fields
    for key in network.keys() & fields.keys():
        if key == "description" and isinstance(fields[key], str | int):
            # The credit for the network's data travels with it, into every saved case.
            merged[key] = f"{fields[key]} {network[key]}".strip()
        elif isinstance(network[key], list) and isinstance(fields[key], list | tuple):
            merged[key] = [*network[key], *fields[key]]
    return merged


def _imported(path: Path, fields: Mapping[str, Any]) -> dict[str, Any]:
    draft = read_network(path)
    draft.leave_out_sources(advise=not fields.get("generators"))
    with suppress(KeyError, TypeError, ValueError):  # validation words what is wrong with it
        note_other_frequency(draft, float(fields["frequency_hz"]))
    warn_of(draft.notes, path)
    frequency = {} if draft.frequency_hz is None else {"frequency_hz": draft.frequency_hz}
    return {"description": draft.description, **frequency, **draft.lists}
