import threading

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from fits import fitted

import sitr
from sitr.exceptions import ConvergenceWarning
from sitr.inference import _resampling
from sitr.learners.index._equations import Efficient

PLAIN = {"anchor": 0, "regularize": False}


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("name", "options"),
    [(f"sim{k}", PLAIN) for k in range(1, 7)]
    + [("sim2", {}), ("sim3", {**PLAIN, "baseline": None})]
    + [("sim3", {**PLAIN, "method": method}) for method in ("u_only", "g_only", "least_squares")],
)
def test_the_bootstrap_agrees_with_the_sandwich(name, options, seed):
    trial, model = fitted(name, 600, seed, **options)
    draws = sitr.bootstrap(model, 99)
    assert (draws.coef.shape, draws.n_failed) == ((99, len(trial.coef)), 0)
    np.testing.assert_allclose(draws.coef.std(axis=0), model.coef_se_, rtol=0.45)
    low, high = draws.conf_int().T
    assert ((low <= model.coef_) & (model.coef_ <= high)).all()
    assert draws.contains(model.coef_, 0.5)
    assert not draws.contains(model.coef_ + 8 * np.eye(len(trial.coef))[1] * model.coef_se_)


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["sim2", "sim5", "sim6"])
def test_bands_nest_and_hold_the_truth(name, seed):
    trial, model = fitted(name, 600, seed, **PLAIN)
    t = np.quantile(trial.X @ trial.coef, np.linspace(0.05, 0.95, 30))
    draws = sitr.bootstrap(model, 199)
    nested = [draws.band(t, 0.99, simultaneous=True)[0], draws.band(t)[0], model.link(t)]
    nested += [draws.band(t)[1], draws.band(t, 0.99, simultaneous=True)[1]]
    assert (np.diff(nested, axis=0) >= 0).all()
    assert ((nested[0] <= trial.link(t)) & (trial.link(t) <= nested[-1])).all()


def test_failed_draws_are_kept_counted_and_reported(monkeypatch):
    (_, model), score = fitted("sim3", **PLAIN), Efficient.score

    def rootless_in_odd_draws(equation, found):
        return np.where(found.weighting[:, None] % 2, 1e3, score(equation, found))

    monkeypatch.setattr(Efficient, "score", rootless_in_odd_draws)
    with pytest.warns(ConvergenceWarning, match="5 of 10 bootstrap draws did not converge"):
        draws = sitr.bootstrap(model, 10)
    assert draws.n_failed == np.isnan(draws.coef).all(axis=1).sum() > 0
    assert f"of which {draws.n_failed} failed" in str(draws)


def both_resamplers(**options):
    _, model = fitted("sim4")
    t = np.linspace(-1, 1, 5)
    return (
        sitr.bootstrap(model, 150, **options).coef,
        sitr.permutation_test(model, 40, **options).quantile_curve(t),
    )


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)


def test_workers_change_no_bit_and_the_seed_does():
    serial = both_resamplers(n_jobs=1)
    assert_same(serial, both_resamplers(n_jobs=2))
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_same(serial, both_resamplers())
    assert (serial[0] != both_resamplers(random_state=1)[0]).any()


def test_dask_gives_the_same_numbers_and_is_sent_the_data_once(monkeypatch):
    sent, scatter = [], Client.scatter
    monkeypatch.setattr(
        Client, "scatter", lambda c, data, **k: sent.append(data) or scatter(c, data, **k)
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = both_resamplers()
        tasks_run = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert_same(both_resamplers(n_jobs=1), remote)
    assert len(sent) == 2 < sum(tasks_run.values())


@pytest.mark.parametrize(("n_jobs", "expected"), [(1, 1), (2, 1), (None, 4)])
def test_workers_and_kernel_threads_share_the_cores(monkeypatch, n_jobs, expected):
    seen, engine = set(), _resampling.using
    monkeypatch.setattr(_resampling, "resolve_threads", lambda _: 4)
    monkeypatch.setattr(
        _resampling, "using", lambda b, n: seen.add((threading.get_ident(), n)) or engine(b, n)
    )
    sitr.bootstrap(fitted("sim4")[1], 300, n_jobs=n_jobs)
    assert {threads for _, threads in seen} == {expected}
    assert len(seen) <= (n_jobs or 1)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_goes_to_standard_error(capsys, progress):
    sitr.bootstrap(fitted("sim4")[1], 10, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "10/10" in err) == ("", progress)
