"""Write the Python stubs of the protos into services/mgcc/v1, or check that they are current."""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "services" / "mgcc" / "v1"


def stubs_in(folder: Path) -> dict[str, str]:
    """The text of each generated file, by name."""
    return {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*_pb2*.py*")}


def generate() -> dict[str, str]:
    """Run protoc, with the type-stub plugins of the Python that runs this script."""
    sources = sorted(path.relative_to(PROTOS).as_posix() for path in PROTOS.glob("mgcc/v1/*.proto"))
    search_path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"--{kind}_out={folder}" for kind in ("python", "grpc_python")]
        outputs += [f"--{kind}_out=quiet:{folder}" for kind in ("mypy", "mypy_grpc")]
        subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *sources],
            cwd=PROTOS,
            env=os.environ | {"PATH": search_path},
            check=True,
        )
        stubs = stubs_in(Path(folder, "mgcc", "v1"))
    # protoc also writes an empty service module for a file that has no service.
    return {name: text for name, text in stubs.items() if "_grpc." not in name or "ServiceStub" in text}


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; fail if a stub is out of date")
    check = parser.parse_args().check
    wanted, present = generate(), stubs_in(STUBS)
    stale = sorted(name for name in wanted.keys() | present.keys() if wanted.get(name) != present.get(name))
    if check and stale:
        print(f"out of date: {', '.join(stale)}; run python protos/generate.py", file=sys.stderr)
        return 1
    for name in stale:
        if name in wanted:
            (STUBS / name).write_text(wanted[name], encoding="utf-8", newline="\n")
        else:
            (STUBS / name).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
