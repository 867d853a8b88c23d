"""A few gross outliers in a covariate are treated as missing, and ordinary tails are left alone."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import sitr
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.trial.tables._histogram import Histogram
from sitr.trial.tables._outliers import find_outliers, outliers_in
from sitr.trial.tables._tables import read_table

COLUMNS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "age": lambda rng, size: rng.integers(30, 71, size) * 1.0,
    "lognormal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "count": lambda rng, size: rng.negative_binomial(0.3, 0.1, size) * 1.0,
    "spending": lambda rng, size: (rng.random(size) < 0.2) * rng.lognormal(4, 1, size),
    "rare": lambda rng, size: (rng.random(size) < 0.01) * 1.0,
    "doses": lambda rng, size: rng.choice([0, 1, 10, 100.0], size, p=[0.5, 0.3, 0.15, 0.05]),
    "scale": lambda rng, size: rng.integers(1, 6, size) * 1.0,
}


def trial(seed=0, n=2000, codes=(999, 999, 999)):
    rng = np.random.default_rng(seed)
    X, z = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")), rng.integers(2, size=n)
    effect = (X.b**2 - 1 + X.b).to_numpy()
    y = X.a + z * effect + rng.normal(size=n)
    X.loc[: len(codes) - 1, "b"] = np.array(codes, float)
    return X, y, z, effect


def fit(X, y, z, model=None, match="far from the rest"):
    with pytest.warns(DataWarning, match=match):
        return (model or sitr.SingleIndexEffect()).fit(X, y, z)


@pytest.mark.by_chance
@pytest.mark.parametrize("Model", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
@pytest.mark.parametrize("codes", [[999], [-99] * 5, [-99, 999, 9999] * 20])
def test_codes_do_not_hide_an_effect(Model, codes, seed):
    X, y, z, effect = trial(seed, codes=codes)
    errors = fit(X, y, z, Model()).effect(X[60:].clip(-2.5, 2.5)) - effect[60:]
    assert np.sqrt(np.mean(errors[X.b[60:].abs() < 2.5] ** 2)) < 0.25  # The effect's SD is 1.7.


@pytest.mark.parametrize("n", [100, 3000, 300_000])
@pytest.mark.parametrize(
    ("kind", "code"),
    [("normal", 99), ("normal", -99), ("age", -99), ("age", 999), ("scale", 99), ("count", -999)],
)
def test_codes_are_found_at_any_size(n, kind, code):
    for count in (1, n // 20):
        values = COLUMNS[kind](rng := np.random.default_rng(0), n)
        values[rng.choice(n, count, replace=False)] = code
        found = find_outliers(read_table(values[:, None]))[0]
        assert (found.count, found.values) == (count, ((code, code),))
        assert found.mean == pytest.approx(values[values != code].mean())


@pytest.mark.parametrize("n", [40, 100, 2000])
@pytest.mark.parametrize("kind", COLUMNS)
def test_ordinary_columns_seldom_have_outliers(n, kind):
    assert len(find_outliers(read_table(COLUMNS[kind](np.random.default_rng(0), (n, 300))))) <= 14


def test_real_trials_have_no_outliers(trials):
    for path in trials.glob("*.csv"):
        assert not find_outliers(read_table(pd.read_csv(path).select_dtypes("number"))), path.name


@pytest.mark.parametrize("kind", ["normal", "lognormal", "age"])
def test_order_and_partitions_change_no_limit(kind):
    values = np.r_[COLUMNS[kind](np.random.default_rng(0), 20_000), -1e6, 1e7, 1e300]
    whole = Histogram.of(values)
    first, *others = map(Histogram.of, np.split(np.sort(values), [1, 700, 9000])[::-1])
    parts = sum(others, first)
    for name in ("low", "high", "counts"):
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert outliers_in(parts).limits == outliers_in(whole).limits
    assert outliers_in(whole).count == 3


def test_the_warning_names_the_values_and_the_users_row():
    X, y, z, _ = trial(codes=[0, 0, 999, -99, 999])
    said = r"3 values of 'b' .*: -99, 999 \(first: row 2\). Any value below .* or above .* missing"
    with pytest.warns(DataWarning, match=said):
        sitr.SingleIndexEffect().fit(X, y, z, sample_weight=np.arange(len(y)) > 0)


def test_an_outlier_is_as_a_missing_value_in_the_model_and_its_file(tmp_path):
    X, y, z, _ = trial(codes=[999, 999, np.nan])
    (model := fit(X, y, z)).save(path := tmp_path / "rule.json")
    by_hand = sitr.SingleIndexEffect().fit(masked := X.replace(999, np.nan), y, z)
    for rule in (model, sitr.load(path)):
        with pytest.warns(ExtrapolationWarning, match="2 of 3 patients have a value of b above"):
            np.testing.assert_allclose(rule.effect(X[:3]), by_hand.effect(masked[:3]), atol=1e-6)
    content = json.loads(path.read_text())
    assert ["limits" in column for column in content["columns"]] == [False, True, False]
    assert masked.b.max() < content["columns"][1]["limits"][1] < 999 <= content["seen"][1][1]
    assert content["features"][1]["fill"] == pytest.approx(masked.b.mean())
    assert content["version"] == 4


def test_the_users_own_values_are_still_shown():
    X, y, z, _ = trial()
    model = fit(X, y, z)
    assert len(model.coef_) == 3
    np.testing.assert_array_equal(model._fitted.study.covariates.named("b", "by").values, X.b)


def test_the_papers_estimator_keeps_the_values(tmp_path):
    X, y, z, _ = trial(n=400)
    with warnings.catch_warnings(action="ignore"):
        model = fit(X, y, z, sitr.SingleIndexEffect(regularize=False), "used as given")
    np.testing.assert_allclose(model.index(X), X @ model.coef_)
    model.save(tmp_path / "rule.json")
    assert '"limits"' not in (tmp_path / "rule.json").read_text()


def test_the_regressor_leaves_them_out_too():
    X, _, _, effect = trial()
    with pytest.warns(DataWarning, match="3 values of 'x1'"):
        model = sitr.SingleIndexRegressor().fit(X, effect)
    assert np.median(np.abs(model.predict(X[3:]) - effect[3:])) < 0.1
    with pytest.warns(ExtrapolationWarning, match="treated as missing"):
        assert model.predict(X[:1]) == pytest.approx(-1, abs=0.3)


def test_a_distant_group_of_many_values_is_no_code():
    rng = np.random.default_rng(0)
    marker = np.r_[rng.normal(60, 8, 100), rng.normal(5, 1.5, 1400)]
    assert not find_outliers(read_table(marker[:, None]))
    assert find_outliers(read_table(np.r_[marker, 9999][:, None]))[0].count == 1
    load = np.r_[rng.uniform(100, 1000, 100), rng.uniform(0, 2, 1400)]
    assert not find_outliers(read_table(load[:, None]))


def test_the_regressors_weight_is_the_columns_and_not_its_indicators():
    X = (rng := np.random.default_rng(0)).normal(size=(2000, 2))
    y = np.where(coded := np.arange(2000) < 160, -3, X[:, 0]) + X[:, 1] + rng.normal(size=2000)
    X[coded, 0] = 999
    with pytest.warns(DataWarning, match="160 values"):
        first, second = sitr.SingleIndexRegressor().fit(X, y).coef_
    assert first / second == pytest.approx(1, abs=0.15)


def test_many_codes_get_an_indicator_as_missing_values_do(tmp_path):
    X, y, z, _ = trial(codes=[999] * 160)
    y -= 2 * z * (X.b == 999)
    (model := fit(X, y, z, sitr.MultiIndexEffect())).save(path := tmp_path / "rule.json")
    for rule in (model, sitr.load(path)):
        with pytest.warns(ExtrapolationWarning, match="1 of 2 patients"):
            effects = rule.effect(pd.DataFrame({"a": 0, "b": [999, 0], "c": 0}))
        assert effects == pytest.approx([-2, -1], abs=0.4)


@pytest.mark.parametrize("count", [10, 11, 40])
def test_values_beyond_a_vast_gap_are_outliers_however_many_differ(count):
    rng = np.random.default_rng(0)
    values = np.r_[rng.uniform(300, 3000, count), rng.normal(size=2000)]
    assert find_outliers(read_table(values[:, None]))[0].count == count
