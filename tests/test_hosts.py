"""sitr as a guest in other programs: without a console, on their threads, in their containers."""

import io
import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from fits import fit_to, fitted, simulate

import sitr
from sitr._blas import serial_blas
from sitr.smoothing import _threads


def blas_threads():
    return {
        own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"
    }


def test_blas_is_restored_by_the_last_to_leave_though_another_came_first():
    before, entered, left = blas_threads(), threading.Barrier(2), threading.Event()
    if before == {1}:
        pytest.skip("BLAS has one thread anyway")

    def second():
        with serial_blas():
            entered.wait()
            left.wait()
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            during = pool.submit(second)
            entered.wait()
        left.set()
        assert during.result() == {1}
        assert blas_threads() == before


def test_fits_that_overlap_agree_with_those_that_do_not():
    trials, before = [simulate("sim2", n, 0) for n in (300, 3000, 600)], blas_threads()
    with ThreadPoolExecutor(2) as pool:
        models = list(pool.map(fit_to, trials))
    assert blas_threads() == before
    for trial, model in zip(trials, models, strict=True):
        np.testing.assert_array_equal(model.coef_, fit_to(trial).coef_)


@pytest.mark.parametrize("backend", ["multiprocessing", "sequential"])
def test_any_joblib_backend_gives_the_same_draws(backend):
    model = fitted("sim2")[1]
    with joblib.parallel_config(backend=backend):
        draws, test = (
            sitr.bootstrap(model, 40, n_jobs=2),
            sitr.permutation_test(model, 19, n_jobs=2),
        )
    np.testing.assert_array_equal(draws.coef, sitr.bootstrap(model, 40).coef)
    assert test.pvalue == sitr.permutation_test(model, 19).pvalue


@pytest.mark.parametrize("closed", [False, True])
def test_without_a_console_nothing_is_printed_elsewhere(monkeypatch, capsys, closed):
    (stream := io.StringIO()).close()
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    model = fit_to(simulate("sim2", 300, 0), verbose=True)
    assert len(sitr.bootstrap(model, 40, progress=True).coef) == 40
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/a", {"pod/cpu.max": "200000 100000", "pod/a/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_containers_quota_is_found(tmp_path, own, files, cores):
    files = {"proc/self/cgroup": own, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _threads.container_cores(tmp_path) == cores


def test_the_quota_bounds_the_default_but_not_a_request(monkeypatch):
    monkeypatch.setattr(_threads, "container_cores", lambda: 0.5)
    assert (_threads.resolve_threads(None), _threads.resolve_threads(3)) == (1, 3)
