"""Where one index is not enough, every route to the findings says so."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import sitr
from sitr.cli import main
from sitr.exceptions import FitWarning


def trial(effect, n=2000, p=5, arms=2, seed=0):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, p)), rng.integers(arms, size=n)
    return X, X[:, 1] + effect(X, z) + rng.normal(size=n), z


def fit(*data, **design):
    return sitr.SingleIndexEffect().fit(*data, **design)


def crossed(X, z):
    return z * (X[:, 0] + X[:, -1] * X[:, -2])


@pytest.mark.parametrize(("n", "p"), [(2000, 5), (30_000, 5)])
def test_a_product_beside_the_index_is_found_and_named(n, p):
    test = sitr.specification_test(fit(*trial(crossed, n, p)))
    assert test.pvalue < 1e-6
    assert set(test.missed[:2]) == {"x3", "x4"}


def test_a_bend_is_found_among_many_covariates():
    model = fit(*trial(lambda X, z: z * (2 * X[:, 0] + np.abs(X[:, 37])), p=40))
    assert sitr.specification_test(model).missed[0] == "x37"


def test_arms_with_different_indexes_are_found():
    model = fit(*trial(lambda X, z: np.choose(z, [0, X[:, 0], X[:, 2]]), arms=3))
    assert sitr.specification_test(model).pvalue < 1e-6


@pytest.mark.by_chance
def test_a_slight_miss_is_seen_on_all_rows_of_a_large_trial(seed):
    model = fit(*trial(lambda X, z: z * (X[:, 0] + 0.04 * X[:, 2] * X[:, 3]), 100_000, seed=seed))
    assert set(sitr.specification_test(model).missed[:2]) == {"x2", "x3"}


@pytest.mark.by_chance
@pytest.mark.filterwarnings("error::sitr.exceptions.FitWarning")
@pytest.mark.parametrize("n", [1500, 20_000])
@pytest.mark.parametrize("curve", [np.sign, np.square, np.zeros_like])
def test_any_curve_in_one_index_passes(curve, n, seed):
    X, y, z = trial(lambda X, z: 2 * z * curve(X[:, 0] - X[:, 2]), n, seed=seed)
    model = fit(np.c_[X, np.arange(n) % 500 == 0], y, z)
    assert sitr.specification_test(model).missed == []
    assert "misses" not in str(model.summary())
    model.effect_interval(np.zeros((1, 6)))


@pytest.mark.by_chance
def test_blocks_that_outnumber_a_samples_rows_raise_no_alarm(seed):
    X, y, z = trial(lambda X, z: z * (X[:, 0] - X[:, 2]), n := 60_000, seed=seed)
    assert sitr.specification_test(fit(X, y, z, strata=np.arange(n) // 10)).pvalue > 0.05


@pytest.mark.by_chance
def test_a_huge_outcome_outside_the_sample_raises_no_alarm(seed):
    X, y, z = trial(lambda X, z: z * X[:, 0], 30_000, seed=seed)
    y[np.argmax(X[:, 2] * X[:, 3])] = 200
    assert sitr.specification_test(fit(X, y, z)).pvalue > 0.01


def test_the_summary_the_intervals_and_the_result_say_what_is_missed():
    X, y, z = trial(crossed)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(e=np.where(X[:, 4] > 0, "high", "low"))
    model = fit(frame, y, z)
    assert "misses part of the effect, in d, e" in " ".join(str(model.summary()).split())
    with pytest.warns(FitWarning, match="mean effect among patients with the same index"):
        model.effect_interval(frame)
    test = pickle.loads(pickle.dumps(sitr.specification_test(model)))
    assert pd.DataFrame(test.to_dict()).missed[0][:2] == ["d", "e"]
    assert "d, e" in test._repr_html_()


def test_the_json_and_the_report_say_so(tmp_path, capsys):
    X, y, z = trial(crossed, 500)
    pd.DataFrame(X, columns=list("abcde")).assign(y=y, z=z).to_csv(path := tmp_path / "t.csv")
    flags = ["--outcome", "y", "--treatment", "z", "--covariates", "a,b,c,d,e", "--json"]
    assert main(["fit", str(path), *flags, "--report", str(tmp_path / "r.html")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["specification_pvalue"] < 0.01
    assert found["missed"]
    assert "One index misses part of the effect" in (tmp_path / "r.html").read_text("utf-8")
