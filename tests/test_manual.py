"""The manual holds together: its links lead somewhere, and the README lists every page."""

import re

import pytest

from phasemend import Station
from phasemend.gnss.epoch import OBSERVATION
from tests.shared import ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def without_code_blocks(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def relative_links(text):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", text) if not re.match(r"[a-z]+:", link)]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", without_code_blocks(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_every_link_resolves(page):
    assert [link for link in relative_links(without_code_blocks(page)) if not resolves(link, page)] == []


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## The `[mqtt]` table\n```sh\n# comment\n```\n")
    assert resolves("#the-mqtt-table", page) and resolves("page.md#the-mqtt-table", page)
    assert not any(resolves(link, page) for link in ("other.md", "#comment", "page.md#table"))


def test_the_readme_lists_every_page():
    rows = re.findall(r"^\|.*", README.read_text().partition("\n## Manual\n")[2], re.M)
    assert {ROOT / link for link in relative_links("\n".join(rows))} == set(PAGES)


def test_the_library_page_names_every_member_and_column():
    named = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs/library.md").read_text()))
    members = {name for name in vars(Station) if not name.startswith("_")}
    columns = set(OBSERVATION.names) - {"satellite", "signal"}  # internal numbers; `Epoch` gives the names
    assert (members | columns) - named == set()
