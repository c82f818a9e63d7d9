"""What all study commands share."""

import io
import json
import signal
import time
from contextlib import contextmanager, nullcontext
from typing import Annotated

import numpy as np
import pytest
from rich.console import Console

from droopflow import load_case
from droopflow.search.executor import InProcessExecutor
from droopflow.search.run import Progress
from droopflow.studies import STUDIES
from droopflow.studies.common.operation import Operation
from droopflow.studies.common.options import TEXT, Option, StudyOptions
from mgcc.cli.study import progress_bar
from mgcc.controller.studies.kinds import read_options
from tests.support.commands import mgcc


@pytest.fixture
def ray_starts(monkeypatch):
    """Each request for an executor, which then runs in-process."""
    starts = []

    def open_executor(**options):
        starts.append(options)
        return nullcontext(InProcessExecutor())

    monkeypatch.setattr("mgcc.cluster.open_executor", open_executor)
    return starts


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["dispatch", "island33", "--objectives", "feul"], "did you mean 'fuel'"),
        (["dispatch", "island33", "--max", "switchings=2"], "'switchings' is not a metric"),
        (["dump-load", "dump69-none", "--weights", "1,2"], "give 4, one an objective"),
        (["reconfigure", "season33", "--weights", "0,0,0"], "not all 0"),
        (["reconfigure", "season33", "--states", "nothing"], "a forecast table that exists"),
        (["reconfigure", "season33", "--unscreened", "--exhaustive", "--budget", 5], "all 50,751"),
        (["dump-load", "dump69-none", "--paper-scenarios", 1, "--scenarios", "a.csv"], "keep one of them"),
        (["dump-load", "dump69-none", "--p-range-kw", 5], "write, say, --p-range-kw 0,200"),
    ],
)
def test_a_mistake_is_refused_before_ray_starts(ray_starts, arguments, words):
    ran = mgcc(*arguments, "--workers", 2)
    assert (ran.status, ray_starts) == (2, [])
    assert words in ran.err


def test_the_check_of_the_input_leaves_no_checkpoint_in_the_way(ray_starts, tmp_path):
    options = "--unscreened", "--states", "none", "--budget", 20, "--checkpoint", tmp_path / "scores"
    ran = mgcc("reconfigure", "season33", *options, "--workers", 2, "--json")
    assert (ran.status, ran.json["evaluations"], len(ray_starts)) == (0, 20, 1)


def test_a_study_is_set_up_once_and_the_start_of_ray_is_outside_its_time_limit(monkeypatch):
    ceilings, clock = [], time.monotonic

    def open_executor(**_):
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 1000)
        return nullcontext(InProcessExecutor())

    monkeypatch.setattr("mgcc.cluster.open_executor", open_executor)
    monkeypatch.setattr(
        "droopflow.studies.dispatch.study.Operation",
        lambda case, ceiling, held: ceilings.append(ceiling) or Operation(case, ceiling, held),
    )
    options = "--unscreened", "--budget", 500, "--time-limit", 500, "--workers", 2, "--json"
    ran = mgcc("dispatch", "operation33", *options)
    assert (ran.status, ran.json["interrupted"], ceilings) == (0, False, [None])


@pytest.mark.parametrize("kind", STUDIES)
def test_one_declaration_gives_every_study_a_flag_a_key_and_an_argument(monkeypatch, kind):
    declared = Annotated[str, Option(TEXT, "A new one.")]
    monkeypatch.setitem(StudyOptions.__annotations__, "new_option", declared)
    assert "--new-option" in mgcc(kind, "--help").out
    request = read_options(
        kind, json.dumps({"new_option": "on"} | ({"parts": 2} if kind == "partition" else {}))
    )
    assert request.arguments["new_option"] == "on"
    request.check(load_case("operation33"))
    with pytest.raises(TypeError, match="old_option"):
        request.study(load_case("operation33"), old_option="on", **request.arguments)


def test_ctrl_c_keeps_the_front_so_far(monkeypatch, tmp_path):
    @contextmanager
    def ctrl_c_at_the_bar():
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        try:
            yield lambda progress: progress.evaluations > 500 and signal.raise_signal(signal.SIGINT)
        finally:
            signal.signal(signal.SIGINT, usual)

    monkeypatch.setattr("mgcc.cli.study.progress_bar", ctrl_c_at_the_bar)
    options = "--objectives", "fuel,loss_kw", "--unscreened", "--budget", 50_000, "--out", tmp_path / "a.json"
    ran = mgcc("dispatch", "operation33", *options, "--json")
    assert (ran.status, ran.json["interrupted"]) == (0, True)
    assert 500 < ran.json["evaluations"] < 50_000
    assert len(ran.json["front"]) > 1
    assert mgcc("flow", tmp_path / "a.json", "--json").json["metrics"] == ran.json["chosen"]["metrics"]


def test_a_search_that_was_stopped_does_not_claim_that_nothing_is_feasible():
    ran = mgcc("reconfigure", "season33", "--time-limit", 1e-9)
    assert ran.status == 3
    assert "stopped before it found" in " ".join(ran.err.split())


def test_the_bar_counts_the_stability_checks(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    terminal = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, width=100)
    monkeypatch.setattr("mgcc.cli.study.console", lambda **_: terminal)
    with progress_bar() as show:
        show(Progress(10, 10, np.zeros(1), 0.0, checked=1200))
    assert "1,200 checked for stability" in terminal.file.getvalue()
