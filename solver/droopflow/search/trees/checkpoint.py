"""A search's scores on disk. A seeded search that finds them there retraces its steps without the work."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from droopflow.errors import InputError
from droopflow.search.population import Population
from droopflow.search.problem import Floats

APPLICATION_ID = 0x4D474350  # "MGCP"
VERSION = 1
_KEYS_PER_QUERY = 500
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
    "CREATE TABLE study (fingerprint TEXT NOT NULL)",
    # Little-endian: the open branches as 32-bit integers; the violation, then the objectives, as doubles.
    "CREATE TABLE scores (configuration BLOB PRIMARY KEY, score BLOB NOT NULL) WITHOUT ROWID",
)


class Checkpoint:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def recall(self, configurations: Floats) -> dict[int, Floats]:
        """The violation and objectives of the rows that have been saved, by row."""
        row_of = {key: row for row, key in enumerate(_keys(configurations))}
        keys, found = list(row_of), {}
        for first in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[first : first + _KEYS_PER_QUERY]
            marks = ",".join("?" * len(some))
            query = f"SELECT configuration, score FROM scores WHERE configuration IN ({marks})"
            for key, score in self._database.execute(query, some):
                found[row_of[key]] = np.frombuffer(score, dtype="<f8")
        return found

    def save(self, scored: Population) -> None:
        """All of the rows or, if the process dies meanwhile, none."""
        scores = np.column_stack((scored.violation, scored.objectives)).astype("<f8")
        rows = zip(_keys(scored.candidates), (score.tobytes() for score in scores), strict=True)
        with self._database:
            self._database.executemany("INSERT OR IGNORE INTO scores VALUES (?, ?)", rows)


def _keys(configurations: Floats) -> list[bytes]:
    return [row.tobytes() for row in configurations.astype("<i4")]


@contextmanager
def open_checkpoint(path: Path | None, fingerprint: str, *, resume: bool) -> Iterator[Checkpoint | None]:
    """Start a checkpoint or, with `resume`, carry on the one that is there."""
    if path is None:
        if resume:
            raise InputError("There is nothing to resume from. Name the checkpoint file.")
        yield None
        return
    path = Path(path)
    try:
        if not (resume and path.exists()):
            path.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"{path} exists. Resume from it, delete it, or name another checkpoint.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a checkpoint that can be written.") from None
    try:
        with closing(sqlite3.connect(path)) as database:
            _claim(database, path, fingerprint)
            yield Checkpoint(database)
    except sqlite3.Error as error:
        raise InputError(f"{path} cannot serve as a checkpoint: {error}. Name another file.") from None


def _claim(database: sqlite3.Connection, path: Path, fingerprint: str) -> None:
    # Reading first undoes any half-written transaction: a run that was killed at its start leaves no bytes.
    [(application,)] = database.execute("PRAGMA application_id")
    [(version,)] = database.execute("PRAGMA user_version")
    if path.stat().st_size == 0:
        with database:
            for statement in ("BEGIN IMMEDIATE", *_SCHEMA):
                database.execute(statement)
            database.execute("INSERT INTO study VALUES (?)", (fingerprint,))
    elif application != APPLICATION_ID:
        raise InputError(f"{path} is not a checkpoint. Name another file.")
    elif version > VERSION:
        raise InputError(
            f"{path} has checkpoint format {version}, and this mgcc reads {VERSION}. Upgrade mgcc."
        )
    elif database.execute("SELECT fingerprint FROM study").fetchall() != [(fingerprint,)]:
        raise InputError(
            f"{path} is the checkpoint of another study. Resume with the case and the options that it was "
            "started with, or name another file."
        )
