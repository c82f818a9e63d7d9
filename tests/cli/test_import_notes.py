import pytest

from droopflow import import_network
from tests.support.commands import mgcc

NETWORK = """\
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.2 0.05 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 1 -1 1 1 1 1 0];
mpc.branch = [1 2 0.01 0.01 0 1 2 0 0 0 1];
mpc.gencost = [2 0 0 3 0 1 0];
"""
CASE = "name: site\nnetwork: farm.m\nfrequency_hz: 50\ngenerators: [{id: G, bus: 1, s_max_kva: 500}]\n"


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("import farm.m --out out.yaml", 0),
        ("flow farm.m", 2),
        ("flow site.yaml", 0),
        ("flow site.yaml --json", 0),
        # Both cases are read before their equal names are refused, so nothing listens.
        ("serve site.yaml site.yaml", 2),
    ],
)
def test_each_note_is_printed_once(command, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "farm.m").write_text(NETWORK)
    (tmp_path / "site.yaml").write_text(CASE)
    ran = mgcc(*command.split())
    printed = [line for line in (ran.out + ran.err).splitlines() if line.startswith("note: ")]
    left_out = [f"note: {note}" for note in import_network("farm.m").notes if note.startswith("Not imported")]
    assert ran.status == status
    assert len(printed) == len(set(printed))
    assert set() < set(left_out) <= set(printed)
