"""The count of the papers' figures that we beat, match and miss follows from the table of them."""

import re
from collections import Counter

import pytest

from droopflow.papers.reproduction import EXPERIMENTS
from tests.docs.pages import README, ROOT, table_rows

PAGE = ROOT / "docs/evidence/papers.md"
MATCH = 0.005


def figures():
    """Each row, with the experiment that a blank first cell stands for."""
    experiment = None
    for name, metric, printed, ours, verdict, _ in table_rows(PAGE, "Comparable figures"):
        experiment = next(each for each in EXPERIMENTS if each.name == name) if name else experiment
        yield experiment, metric, printed, ours, verdict


def number(text):
    return float(text.replace(",", ""))


def verdict_on(printed, ours):
    last_digit = 10.0 ** -len(printed.partition(".")[2])
    excess = number(ours) - number(printed)
    if abs(excess) <= max(MATCH * number(printed), last_digit):
        return "match"
    return "miss" if excess > 0 else "beat"


def test_the_rule_for_a_match():
    assert [verdict_on("200.0", ours) for ours in ("198.9", "200.9", "201.1")] == ["beat", "match", "miss"]
    assert [verdict_on("0.003", ours) for ours in ("0.0019", "0.0021", "0.0041")] == ["beat", "match", "miss"]


def test_each_verdict_follows_the_rule_and_names_a_cap():
    for experiment, metric, printed, ours, verdict in figures():
        expected = verdict_on(printed, ours)
        if expected == "match" and metric in experiment.caps:
            expected += ", cap"
        assert verdict == expected, (experiment.name, metric)


def test_each_printed_figure_is_the_experiments_and_counts_once():
    for experiment, metric, printed, _, _ in figures():
        known = experiment.printed[metric]
        if experiment.name in ("partition-constant-power", "partition-capacitors"):
            known = experiment.caps[metric]  # the better of the paper's five- and six-part figures
        assert number(printed) == pytest.approx(known), (experiment.name, metric)
    keys = [(experiment.name, metric) for experiment, metric, *_ in figures()]
    assert len(keys) == len(set(keys))


def test_no_experiment_is_left_off_the_page():
    text = PAGE.read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w-]+)`", text))
    assert [each.name for each in EXPERIMENTS if each.name not in named] == []


@pytest.mark.parametrize("page", [README, PAGE], ids=["readme", "papers"])
def test_the_stated_counts_are_those_of_the_tables(page):
    counts = Counter(verdict.removesuffix(", cap") for *_, verdict in figures())
    others = sum(int(row[1]) for row in table_rows(PAGE, "Figures that are not comparable"))
    text = " ".join(page.read_text(encoding="utf-8").replace("*", "").split())
    stated = re.search(r"beat (\d+), match (\d+) and miss (\d+)\D+(\d+) are not comparable", text)
    assert [int(each) for each in stated.groups()] == [
        counts["beat"],
        counts["match"],
        counts["miss"],
        others,
    ]
    if page == PAGE:
        assert f"print {counts.total() + others} objective values" in text
