"""Where the built-in cases and feeders are kept."""

from pathlib import Path

_CASES = Path(__file__).parent / "cases"
_FEEDERS = Path(__file__).parent / "feeders"


def builtin_cases() -> dict[str, Path]:
    """The file of each built-in case, by name."""
    return _by_name(_CASES)


def builtin_feeders() -> dict[str, Path]:
    """The file of each built-in feeder, by name. It holds `description`, `buses` and `lines`."""
    return _by_name(_FEEDERS)


def _by_name(folder: Path) -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))
