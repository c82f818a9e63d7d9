from dataclasses import replace

import pytest

from droopflow import SearchOptions, load_case
from droopflow.papers import reproduction
from droopflow.papers.experiment import Experiment
from droopflow.papers.reproduction import EXPERIMENTS, experiments_named, medians_of, mismatches_of
from droopflow.studies.dispatch.study import dispatch, dispatch_study
from tests.support.commands import mgcc


def least_loss(name):
    return lambda: dispatch_study(load_case(name), ["loss_kw"], (load_case(name),))


def test_names_are_unique_and_prefixes_select():
    assert len({each.name for each in experiments_named([])}) == len(EXPERIMENTS)
    assert [each.name for each in experiments_named(["sit", "dispatch-f"])] == [
        "dispatch-fuel",
        "siting-three-units",
    ]
    ran = mgcc("reproduce", "nothing")
    assert ran.status == 2
    assert "dispatch-fuel" in ran.err


def test_the_dispatch_targets_are_met():
    ran = mgcc("reproduce", "dispatch", "--seeds", 1, "--screened-seeds", 0, "--json")
    assert ran.status == 0
    assert len(ran.json["experiments"]) == 3
    for each in ran.json["experiments"]:
        assert all(each["unscreened"]["medians"][name] <= most for name, most in each["at_most"].items())


def test_siting_beats_the_paper_on_a_small_budget():
    experiment = replace(experiments_named(["siting"])[0], budget=1500)
    comparison = reproduction.reproduce(experiment, seeds=1, screened_seeds=0)
    assert comparison.met
    assert comparison.mismatches == []


def test_a_miss_and_an_unsafe_grid_are_reported(monkeypatch):
    experiment = Experiment(
        name="unsafe",
        description="crowded units",
        study=least_loss("cluster69"),
        printed={"loss_kw": 8.3},
        at_most={"loss_kw": 0.001},
        budget=300,
        screened_variant=("another feeder", least_loss("operation33")),
    )
    monkeypatch.setattr(reproduction, "EXPERIMENTS", (experiment,))
    ran = mgcc("reproduce", "--seeds", 1, "--markdown")
    assert ran.status == 3
    for text in (
        "| 8.3 | 0.001 |",
        "| NO |",
        "(variant) |",
        "no safe plan",
        "unstable",
        "another feeder",
        "0 of 1",
    ):
        assert text in ran.out


def test_seeds_without_a_plan_count_against_the_median():
    assert medians_of([{"fuel": 1.0}, None, {"fuel": 2.0}]) == {"fuel": 2.0}
    assert medians_of([{"fuel": 1.0}, None, None]) == {}


@pytest.mark.parametrize(("factor", "count"), [(1.0, 0), (1.0001, 1)])
def test_a_misreported_metric_is_caught(factor, count):
    plan = dispatch(load_case("operation33"), screened=False, options=SearchOptions(budget=200)).chosen
    reported = plan.metrics | {"fuel": factor * plan.metrics["fuel"]}
    assert len(mismatches_of(replace(plan, metrics=reported))) == count
