"""Run every page's commands and snippets, which run the examples too."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

from tests.freshness import assert_fresh

DOCS = runpy.run_path(Path(__file__).parents[1] / "docs" / "refresh.py")
each_page = pytest.mark.parametrize("page", DOCS["PAGES"], ids=lambda page: page.name)


@pytest.mark.slow
@each_page
def test_the_page_shows_what_the_tool_prints(page):
    text = page.read_text(encoding="utf-8")
    if "$ cc " in text and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    if "from pykalman" in text:
        pytest.importorskip("pykalman", reason="needs the extra `docs`")
    assert_fresh({page: DOCS["fresh"](page)}, "python docs/refresh.py")


@each_page
def test_its_links_lead_somewhere(page):
    text = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
