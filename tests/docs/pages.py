"""The manual's pages, parsed."""

import re
import shlex
from functools import cache
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
INDEX = ROOT / "docs/README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


class Block(NamedTuple):
    language: str
    file_name: str
    text: str


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/") if page != INDEX else "index"


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def code_spans(page):
    return [token.content for token in inline(page) if token.type == "code_inline"]


def links(page):
    targets = (token.attrs.get("href") or token.attrs.get("src") for token in inline(page))
    return [target for target in targets if target]


def blocks(page):
    fences = [token for token in tokens(page) if token.type == "fence"]
    return [Block(*fence.info.partition(" ")[::2], fence.content) for fence in fences]


def anchors(page):
    """As GitHub makes them."""
    found = tokens(page)
    headings = [found[at + 1] for at, token in enumerate(found) if token.type == "heading_open"]
    texts = ("".join(child.content for child in heading.children) for heading in headings)
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in texts}


def table_rows(page, heading):
    """The cells of each row of the first table under a heading."""
    section = page.read_text(encoding="utf-8").split(f"## {heading}\n")[1]
    rows = re.search(r"(?:^\|.*\n)+", section, re.MULTILINE)[0].splitlines()[2:]
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in rows]


def shell_lines(block):
    """Each command of a shell block, with its words."""
    lines = block.text.replace("\\\n", " ").splitlines()
    return [(line, words) for line in lines if (words := shlex.split(line, comments=True))]
