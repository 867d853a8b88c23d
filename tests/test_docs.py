"""Every example runs: in the docstrings, the README and the manual."""

import doctest
import pkgutil
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from examples import blocks, run_examples

import sitr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if blocks(page.read_text(), "python")]
EMAIL = "hillstrom.csv"  # which is not distributed here


def sections(page):
    return re.split("(?m)^(?=## )", page.read_text())


def test_docstring_examples():
    modules = [import_module(m.name) for m in pkgutil.walk_packages(sitr.__path__, "sitr.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 30
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda p: p.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples("".join(own for own in sections(page) if EMAIL not in own))


def test_the_tutorial_serves_a_rule_for_the_email_trial(trials, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(trials / EMAIL, EMAIL)
    (section,) = (own for own in sections(ROOT / "docs" / "tutorial.md") if EMAIL in own)
    run_examples(section)
    assert sitr.load("mailing.json").budget == 0.3


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*sitr.__all__, *sitr.plot.__all__, *sitr.SingleIndexEffect().get_params()]
    assert [name for name in names if name not in text] == []
