"""The simulation studies give the same tables whether resumed, serial or on Dask."""

import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from statsmodels.duration.survfunc import SurvfuncRight


@pytest.fixture
def study(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    monkeypatch.setenv("MPLBACKEND", "agg")

    def study(name, output, *flags):
        monkeypatch.setattr(
            sys, "argv", [name, "--output", str(output), "--data-sets", "3", *flags]
        )
        import_module(name).main()
        return capsys.readouterr().out

    return study


def test_the_papers_tables_resume_and_run_on_dask(study, tmp_path):
    cells = ["--only", "sim3", "600", "I"]
    expected = study("paper", tmp_path / "serial", "--jobs", "1", *cells)
    assert "| 3 | I | 600 | 0.0178 |" in expected

    records = next(tmp_path.rglob("*zero.jsonl"))
    records.write_text(records.read_text()[:-20])
    assert study("paper", tmp_path / "serial", "--jobs", "1", *cells) == expected

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert (
            study("paper", tmp_path / "dask", "--dask", cluster.scheduler_address, *cells)
            == expected
        )


def test_the_rivals_study_prints_each_cell(study, tmp_path):
    assert "| aw1 | 1.0 |" in study("rivals", tmp_path, "--jobs", "1", "--only", "multi", "aw1")


def test_the_calibration_grid_prints_each_cell(study, tmp_path):
    printed = study("calibration", tmp_path, "--jobs", "1", "--only", "pairs", "30%", "none")
    assert "| pairs, 30%, none, two arms |" in printed


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("accuracy", "sim2"),
        ("inference", "sim1"),
        ("specification", "nw2"),
        ("as_run", "visits"),
        ("decisions", "simple, 30%, two arms"),
    ],
)
def test_the_other_studies_print_their_tables(study, tmp_path, name, cell):
    assert f"| {cell}" in study(name, tmp_path, "--jobs", "1", "--only", cell)


def test_the_study_of_real_trials_parts_prints_each_cell(study, tmp_path, trials):
    assert "| PBC | survival | 100 |" in study("parts", tmp_path, "--jobs", "1", "--only", "PBC")


def test_the_textbooks_kaplan_meier_is_statsmodels(study):
    rng = np.random.default_rng(0)
    time, event, weights = rng.poisson(4, 200), rng.random(200) < 0.6, rng.integers(1, 4, 200)
    curve = SurvfuncRight(time, event, freq_weights=weights)
    steps = np.r_[1, curve.surv_prob][np.searchsorted(curve.surv_times, np.arange(6), "right")]
    ours = partial(import_module("textbook").kaplan_meier, time, event, weights, 5)
    assert [ours("survival"), ours("mean_time")] == pytest.approx([steps[5], steps[:5].sum()])
