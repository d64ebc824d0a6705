"""The manual's links lead somewhere, and it lists all that is public."""

import re
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

import hiar
import hiar.nn
import hiar.training
from docs.tools.reference import reference
from hiar.cli.main import COMMANDS
from hiar.data.spec import FORMAT_VERSION
from hiar.training.building import model_section
from hiar.training.configs import CLASSES, config_names

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*ROOT.glob("*.md"), *sorted(DOCS.glob("*.md"))]


def parsed(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def links(page):
    inline = (child for token in parsed(page) for child in token.children or ())
    targets = (token.attrs.get("href") or token.attrs.get("src") for token in inline)
    return [target for target in targets if target and "://" not in target]


def anchors(page):
    """As GitHub makes them from the headings."""
    tokens = parsed(page)
    headings = [tokens[i + 1].content for i, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    # A section of results.md is on the page once its benchmark has been run.
    sections = (ROOT / "benchmarks" / "results").glob("*.md") if target == DOCS / "results.md" else ()
    return target.exists() and (not anchor or any(anchor in anchors(x) for x in (target, *sections)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    assert [link for link in links(page) if not leads_somewhere(link, page)] == []


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert set(PAGES) - linked == {ROOT / "README.md"}


def test_the_readme_counts_the_classical_methods():
    classical = {x for x in config_names() if model_section(x, {})["class_path"] == CLASSES["classical"]}
    classical -= {"majority"}
    assert f"{len(classical)} classical methods" in (ROOT / "README.md").read_text("utf-8")


def test_the_reference_has_every_public_name():
    names = [*(f"hiar.{x}" for x in hiar.__all__), *(f"hiar.nn.{x}" for x in hiar.nn.__all__)]
    for page in (reference(), (DOCS / "reference.md").read_text("utf-8")):
        assert [name for name in names if f"### `{name}`\n" not in page] == [], "Run `make reference`."


def test_what_stays_stable_lists_every_public_name_and_command():
    page = (DOCS / "api.md").read_text("utf-8")
    names = [*(f"hiar.{x}" for x in hiar.__all__), *hiar.nn.__all__, *hiar.training.__all__, *COMMANDS]
    assert [name for name in names if not re.search(f"`{name}[`(]", page)] == []
    assert f"| Checkpoint | {FORMAT_VERSION} |" in page
