"""Every example runs: in the docstrings, the README and the manual."""

import doctest
import pkgutil
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from examples import blocks, run_examples
from source_text import source_strings

import sitr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if blocks(page.read_text(), "python")]
FILES = {"experiment.md": "hillstrom.csv", "clinical-trial.md": "actg175.csv"}  # not distributed


def test_docstring_examples():
    modules = [import_module(m.name) for m in pkgutil.walk_packages(sitr.__path__, "sitr.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 30
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda p: p.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page.name in FILES:
        shutil.copy(request.getfixturevalue("trials") / FILES[page.name], tmp_path)
    run_examples(page.read_text())


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / (name or page.name)).exists()
        assert not anchor or anchor in anchors(target), (name, anchor)


def test_each_warning_in_the_manual_is_in_the_source():
    texts = "\n".join(source_strings())
    cells = re.findall(r'(?m)^\| (".*?") \|', (ROOT / "docs" / "warnings.md").read_text())
    quoted = re.findall('"(.*?)"', " ".join(cells))
    assert len(quoted) > 50
    assert [words for words in quoted if words not in texts] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*sitr.__all__, *sitr.plot.__all__, *sitr.SingleIndexEffect().get_params()]
    assert [name for name in names if name not in text] == []
