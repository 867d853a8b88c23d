"""Every example runs: in the docstrings, the README and the manual."""

import doctest
import os
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib as mpl
import pytest

import sitr

mpl.use("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_docstring_examples():
    modules = [import_module(m.name) for m in pkgutil.walk_packages(sitr.__path__, "sitr.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 30
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    # A console block is run too, and must print the lines that it shows.
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for block in blocks(page, "cpp"):
        Path("example.cpp").write_text(block)
    for block in blocks(page, "console"):
        for step in block.replace("\\\n", "").split("$ ")[1:]:
            command, *shown = step.splitlines()
            printed = subprocess.check_output(
                command, shell=True, text=True, env={**os.environ, "PATH": path}
            )
            assert [line for line in shown if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*sitr.__all__, *sitr.plot.__all__, *sitr.SingleIndexEffect().get_params()]
    assert [name for name in names if name not in text] == []
