"""The manual's examples run, and print what it says."""

import io
from contextlib import redirect_stdout

import pytest

from droopflow import SearchOptions
from tests.docs.examples import COVERED_BY, NOT_RUN, RUN_BY, matches, runs_here, write_given_files
from tests.docs.pages import PAGES, ROOT, Block, blocks, name_of
from tests.docs.terminal import Terminal

WITH_EXAMPLES = [page for page in PAGES if any(runs_here(page, block) for block in blocks(page))]
BUDGET = 400
# A candidate of a reconfiguration is a whole season of flows.
SEASON_BUDGET = 4


def cap_budgets(monkeypatch, cap):
    """Cap every search from below the command line, so that no example needs a flag for the tests' sake."""
    check, budget_for = SearchOptions.__post_init__, SearchOptions.budget_for

    def check_and_cap(options):
        check(options)
        object.__setattr__(options, "budget", min(options.budget or cap, cap))

    monkeypatch.setattr(SearchOptions, "__post_init__", check_and_cap)
    # Default arguments were built before the patch.
    monkeypatch.setattr(SearchOptions, "budget_for", lambda *given: min(budget_for(*given), cap))


def run_python(block, names):
    with redirect_stdout(io.StringIO()) as printed:
        exec(block.text, names)
    return printed.getvalue()


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_given_files(tmp_path)
    names, printed = {}, None
    with Terminal() as terminal:
        for block in blocks(page):
            if block.file_name:
                (tmp_path / block.file_name).write_text(block.text, encoding="utf-8")
            elif runs_here(page, block):
                with monkeypatch.context() as patch:
                    cap_budgets(patch, SEASON_BUDGET if "reconfigure" in block.text else BUDGET)
                    printed = terminal.run(block) if block.language == "sh" else run_python(block, names)
            elif block.language == "text" and printed is not None:
                assert block.text in printed
            else:
                printed = None


def test_a_failing_example_is_noticed():
    with Terminal() as terminal, pytest.raises(AssertionError, match="no-such-case"):
        terminal.run(Block("sh", "", "mgcc flow no-such-case"))


def test_each_exception_names_an_example():
    every = [(page, block) for page in PAGES for block in blocks(page)]
    keys = (*RUN_BY, *COVERED_BY, *NOT_RUN)
    assert [key for key in keys if not any(matches(key, *each) for each in every)] == []


def test_each_named_test_exists():
    for name in (RUN_BY | COVERED_BY).values():
        path, _, function = name.partition("::")
        assert f"def {function or 'test_'}" in (ROOT / "tests" / path).read_text(encoding="utf-8"), name
