"""A whole set of credentials for one microgrid: the server's, each role's and each unit's."""

import ipaddress
import os
import re
import secrets
import tempfile
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

import yaml

from droopflow.errors import InputError
from mgcc.security import files
from mgcc.security.access import Caller, hash_token
from mgcc.security.certificates import Authority
from mgcc.security.roles import Role

SERVER_FOLDER = "server"
AGENTS_FOLDER = "agents"
LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")

_MOST_DAYS = 3650
_HOST_NAME = re.compile(r"(?=.{1,253}$)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*")


def write_trial_credentials(
    out: Path, microgrid_id: str, unit_ids: Sequence[str], *, hosts: Sequence[str] = (), days: int = 365
) -> datetime:
    """Fill a new or empty folder, wholly or not at all. Returns when the certificates expire."""
    if not 1 <= days <= _MOST_DAYS:
        raise InputError(f"--days is {days}; give 1 to {_MOST_DAYS}")
    for host in hosts:
        _check_host(host)
    authority = Authority(days=days)
    holders: dict[str, dict[str, str]] = {
        role.value: {"name": role.value, "role": role.value} for role in Role if role is not Role.AGENT
    }
    for unit_id in unit_ids:
        agent = {"name": f"agent {unit_id}", "role": "agent", "microgrid": microgrid_id, "unit": unit_id}
        holders[f"{AGENTS_FOLDER}/{files.unit_folder_name(unit_id)}"] = agent

    folders: dict[str, dict[str, str]] = {AGENTS_FOLDER: {}}
    callers = []
    for folder, holder in holders.items():
        # A common name holds 64 bytes, which a unit's id may exceed.
        token, common_name = secrets.token_hex(32), f"{holder['role']}-{secrets.token_hex(6)}"
        folders[folder] = _tls_files(authority, common_name) | {files.TOKEN_FILE: token + "\n"}
        caller = Caller.model_validate(
            holder | {"token_sha256": hash_token(token), "common_name": common_name}
        )
        callers.append(caller.model_dump(mode="json", exclude_none=True))
    access = yaml.safe_dump({"format": 1, "callers": callers}, sort_keys=False, allow_unicode=True)
    server = _tls_files(authority, "mgcc server", list(dict.fromkeys([*LOOPBACK_HOSTS, *hosts])))
    folders[SERVER_FOLDER] = server | {files.ACCESS_FILE: access}
    _write(out, folders)
    return authority.expiry


def _check_host(host: str) -> None:
    try:
        usable = not ipaddress.ip_address(host).is_unspecified
    except ValueError:
        usable = _HOST_NAME.fullmatch(host) is not None
    if not usable:
        raise InputError(f"--host is {host!r}; give the name or IP address that clients call, without a port")


def _tls_files(authority: Authority, common_name: str, hosts: Sequence[str] = ()) -> dict[str, str]:
    pair = authority.issue(common_name, hosts=hosts)
    return {
        files.CA_FILE: authority.certificate,
        files.CERTIFICATE_FILE: pair.certificate,
        files.KEY_FILE: pair.key,
    }


def _write(out: Path, folders: Mapping[str, Mapping[str, str]]) -> None:
    try:
        if os.path.lexists(out) and (not out.is_dir() or any(out.iterdir())):
            raise InputError(f"{out} exists and is not an empty folder; give --out a new one")
        out.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out) as draft:
            for folder, contents in folders.items():
                Path(draft, folder).mkdir(mode=0o700)
                for name, text in contents.items():
                    path = Path(draft, folder, name)
                    path.touch(mode=0o600, exist_ok=False)
                    path.write_text(text, encoding="utf-8")
            for path in sorted(Path(draft).iterdir()):
                path.rename(out / path.name)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}; give --out another folder") from None
