"""A checkpoint that release 2362296 wrote, of a search that was stopped after 920 of 3,000 scores."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.release.facts import HERE
from tests.release.processes import ask

RELEASE = HERE / "2362296"
STUDY = "reconfigure season33 --unscreened --objectives fuel,switchings --budget 3000 --seed 0"
# A score that is computed again leaves no trace in its table, so the copy logs each attempt to save one.
LOG_SAVES = """
CREATE TABLE saves (configuration BLOB);
CREATE TRIGGER log_saves BEFORE INSERT ON scores BEGIN INSERT INTO saves VALUES (NEW.configuration); END;
"""


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The result, the configurations that were in the file, and those that were scored to go on."""
    copy = shutil.copyfile(RELEASE / "reconfigure.checkpoint", tmp_path_factory.mktemp("resume") / "copy")
    with closing(sqlite3.connect(copy)) as database:
        database.executescript(LOG_SAVES)
        stored = set(database.execute("SELECT configuration FROM scores"))
        result = ask(*STUDY.split(), "--checkpoint", copy, "--resume")
        return result, stored, set(database.execute("SELECT configuration FROM saves"))


def test_every_stored_score_is_used(resumed):
    result, stored, scored = resumed
    assert len(stored) == 920
    assert not stored & scored
    assert result["evaluations"] == len(stored) + len(scored)


def test_the_front_is_no_worse_than_without_the_stop(resumed):
    def points(result):
        return [(plan["metrics"]["fuel"], plan["metrics"]["switchings"]) for plan in result["front"]]

    targets, found = (
        points(json.loads((RELEASE / "reconfigure-uninterrupted.json").read_text())),
        points(resumed[0]),
    )
    assert len(targets) == 6
    for most_fuel, most_switchings in targets:
        assert any(fuel <= most_fuel * (1 + 1e-9) and count <= most_switchings for fuel, count in found)
