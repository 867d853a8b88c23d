"""Programs that were written for a release still run. What is in released/ never changes."""

import doctest
import json
import re
from pathlib import Path

import numpy as np
import pytest
from examples import run_examples
from interface import interface
from trial_files import CSV, FLAGS

import sitr
from sitr.cli import main
from sitr.interop.econml import SingleIndexCate

RELEASES = sorted((Path(__file__).parent / "released").iterdir())
NAMES = {
    page.strip(): f"{release.name}-{page.partition('.md')[0]}"
    for release in RELEASES
    for page in re.split("^## ", (release / "manual.txt").read_text(), flags=re.MULTILINE)[1:]
}
# A page that another release repeats, or only adds to, is run once.
PAGES = {NAMES[page]: page for page in NAMES if sum(own.startswith(page) for own in NAMES) == 1}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def serves(new, old):
    """Whether every call that the old arguments allowed means the same to the new."""
    every, count = new["positional"] + new["keyword"], len(old["positional"])
    names = [own.partition("=")[0] for own in every]

    def kept(own):  # One that had no default may have gained one.
        return own in every or own in names

    was = [own.partition("=")[0] for own in old["positional"] + old["keyword"]]
    return (
        names[: min(count, len(new["positional"]))] == was[:count]
        and all(map(kept, old["positional"] + old["keyword"]))
        and all(own in was for own in every if "=" not in own)
    )


@pytest.mark.parametrize(
    ("positional", "keyword", "verdict"),
    [
        (["a", "b=1"], ["c=2"], True),
        (["a=0", "b=1", "d=3"], ["c=2", "e=4"], True),
        (["b=1", "a"], ["c=2"], False),
        (["a"], ["b=1", "c=2"], False),
        (["a", "b=5"], ["c=2"], False),
        (["a", "b=1"], [], False),
        (["a", "b=1"], ["c=2", "d"], False),
    ],
)
def test_a_break_in_the_arguments_is_seen(positional, keyword, verdict):
    old = {"positional": ["a", "b=1"], "keyword": ["c=2"]}
    assert serves({"positional": positional, "keyword": keyword}, old) == verdict


@each_release
def test_every_name_argument_and_flag_is_kept(release):
    old, new = json.loads((release / "interface.json").read_text()), interface()
    assert [name for name in old if name not in new] == []
    assert [name for name, own in old.items() if own and not serves(new[name], own)] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(PAGES[page])


@each_release
def test_the_docstrings_examples_print_the_same(release):
    names = {"np": np, "simulate": sitr.datasets.simulate, "SingleIndexCate": SingleIndexCate}
    names |= {
        own: getattr(module, own) for module in (sitr, sitr.smoothing) for own in module.__all__
    }
    result = doctest.testfile(str(release / "docstrings.txt"), module_relative=False, globs=names)
    assert (result.failed, result.attempted > 30) == (0, True)


def paths(value, above=""):
    """Return the names that lead to each value of some JSON, with its type."""
    if isinstance(value, dict):
        return {path for key, own in value.items() for path in paths(own, f"{above}.{key}")}
    if isinstance(value, list):
        return {path for own in value for path in paths(own, f"{above}[]")}
    return {f"{above}: {type(value).__name__}"}


@each_release
def test_the_json_keeps_every_key(release, tmp_path, capsys):
    (file := tmp_path / "trial.csv").write_bytes(CSV.encode())
    assert main(["fit", str(file), *FLAGS, "--json"]) == 0
    old = json.loads((release / "fit.json").read_text())
    assert paths(old) - paths(json.loads(capsys.readouterr().out)) == set()
