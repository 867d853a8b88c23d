"""Fixtures that run the command."""

import json
from pathlib import Path

import pytest
from trial_files import CSV, FLAGS

from sitr.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a scratch folder, and return its status and both outputs."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def clean(run):
    Path("clean.csv").write_bytes(CSV.encode())
    status, out, err = run("fit", "clean.csv", *FLAGS, "--json")
    assert (status, json.loads(out)["n_dropped"]) == (0, 3)
    assert "Dropped 3 of 300 rows: 2 with a missing or infinite outcome, and 1 more" in err
    return out
