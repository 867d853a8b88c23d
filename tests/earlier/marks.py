"""Marks what exceptions.toml lists. It is copied above a release's tests, as conftest.py."""

import tomllib
from pathlib import Path

import pytest

HERE = Path(__file__).parent
LISTED = tomllib.loads((HERE / "exceptions.toml").read_text("utf-8")).get(HERE.name, {})
MARKS = {
    "changed": lambda reason: pytest.mark.skip(reason=f"changed on purpose: {reason}"),
    "private": lambda reason: pytest.mark.skip(reason=f"needs what is private: {reason}"),
    "broken": lambda reason: pytest.mark.xfail(reason=f"BROKEN: {reason}", strict=True),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for kind, entries in LISTED.items():
        for entry in entries:
            for name in entry["tests"]:
                found = [
                    item
                    for item in items
                    if f"tests/{name}" in (item.nodeid, item.nodeid.partition("[")[0])
                ]
                if not found and not config.option.file_or_dir:
                    raise pytest.UsageError(f"exceptions.toml lists {name}, which is not run")
                for item in found:
                    item.add_marker(MARKS[kind](entry["reason"]))
