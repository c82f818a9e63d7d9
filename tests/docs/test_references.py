"""What the manual names exists: commands, flags, links, Python names and figures."""

import inspect
import re
from functools import cache
from urllib.parse import unquote, urlsplit

import pytest

import droopflow
from mgcc.cli.app import COMMANDS
from tests.docs.pages import (
    INDEX,
    PAGES,
    README,
    ROOT,
    anchors,
    blocks,
    code_spans,
    links,
    name_of,
    shell_lines,
)
from tests.support.commands import mgcc

each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


@cache
def help_of(*command):
    """The flags and the subcommands that `--help` lists."""
    ran = mgcc(*command, "--help")
    assert ran.status == 0, ran.err
    options, _, commands = ran.out.partition("\nOptions:\n")[2].partition("\nCommands:\n")
    names = " ".join(re.findall(r"^  (-\S+(?: / \S+)?)", options, re.MULTILINE))
    return set(FLAG.findall(names)), set(re.findall(r"^  (\S+)", commands, re.MULTILINE))


def unknown_in(words):
    """The subcommand or the flags of a line that its command does not have."""
    command = []
    for word in words[1:]:
        subcommands = help_of(*command)[1]
        if not subcommands or not re.fullmatch(r"[a-z][a-z-]*", word):
            break
        if word not in subcommands:
            return [word]
        command.append(word)
    return [flag for flag in FLAG.findall(" ".join(words)) if flag not in help_of(*command)[0]]


@cache
def every_flag():
    commands = [(name,) for name in COMMANDS]
    commands += [(*command, name) for command in commands for name in help_of(*command)[1]]
    scripts = [*(ROOT / "benchmarks").glob("*.py"), ROOT / "tests/faults/campaign.py"]
    of_scripts = [re.findall(r'"(--[a-z-]+)"', script.read_text(encoding="utf-8")) for script in scripts]
    return set().union(*of_scripts, *(help_of(*command)[0] for command in [(), *commands]))


def test_a_wrong_command_or_flag_is_noticed():
    assert unknown_in(["mgcc", "study", "drop", "1"]) == ["drop"]
    assert unknown_in(["mgcc", "flow", "island33", "--json", "--budget", "5"]) == ["--budget"]


@each_page
def test_commands_and_flags_exist(page):
    lines = [span.split() for span in code_spans(page)]
    lines += [words for block in blocks(page) if block.language == "sh" for _, words in shell_lines(block)]
    assert [(words, wrong) for words in lines if words[0] == "mgcc" and (wrong := unknown_in(words))] == []
    alone = {flag for span in code_spans(page) if span.startswith("--") for flag in FLAG.findall(span)}
    assert alone - every_flag() == set()


def test_every_command_is_in_the_manual():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in COMMANDS if f"mgcc {name}" not in text] == []


@each_page
def test_links_resolve_inside_the_project(page):
    broken = []
    for link in map(urlsplit, links(page)):
        if not link.scheme:
            target = (page.parent / unquote(link.path)).resolve() if link.path else page.resolve()
            exists = target.exists() and target.is_relative_to(ROOT.resolve())
            if not exists or (link.fragment and link.fragment not in anchors(target)):
                broken.append(link.geturl())
    assert broken == []


@each_page
def test_named_tests_and_benchmarks_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"`(tests/[\w/.]+)`", text)
    paths += [f"benchmarks/{name}.py" for name in re.findall(r"-m benchmarks\.(\w+)", text)]
    assert [path for path in paths if not (ROOT / path).exists()] == []
    names = re.findall(r"`(test_\w+\.py)`", text)
    assert [name for name in names if not any((ROOT / "tests").rglob(name))] == []


def test_the_index_lists_every_page_and_the_readme_leads_to_it():
    assert sorted(links(INDEX)) == sorted(name_of(page) for page in PAGES if page not in (README, INDEX))
    assert "docs/README.md" in links(README)


def test_the_readmes_figures_are_those_of_the_pages():
    section = README.read_text(encoding="utf-8").split("## Measured")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.*) \| \[.*\]\(([^)#]+)", section, re.MULTILINE)
    assert rows
    for claim, page in rows:
        text = (ROOT / page).read_text(encoding="utf-8")
        for figure in re.findall(r"\*\*(.+?)\*\*", claim):
            assert re.search(rf"(?<![\d.,]){re.escape(figure)}(?!\d)", text), (figure, page)


def python_api():
    """Each name, with its printed arguments, in the first column of the tables that are headed `name`."""
    text = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| name \|.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    cells = " ".join(row.split("|")[1] for table in tables for row in table.splitlines())
    return re.findall(r"`(\w+)(?:\((.*?)\))?`", cells)


def test_the_python_api_page_lists_exactly_the_public_names():
    assert sorted(name for name, _ in python_api()) == sorted(droopflow.__all__)


def test_the_python_api_page_has_the_real_arguments():
    for name, arguments in python_api():
        if arguments:
            real = inspect.signature(getattr(droopflow, name)).parameters
            assert set(re.findall(r"\w+", arguments)) <= set(real), name
