"""Unusual uses that release ca6ae2d allowed, and that no signature shows."""

import dataclasses
import json
import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fits import fitted
from scipy import stats

import sitr
from sitr.cli import main
from sitr.interop.econml import SingleIndexCate

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(240, 3)), columns=["age (y)", "bmi", "class"])
Z, GROUP, NOISE = np.arange(240) % 2, np.arange(240) % 3, RNG.normal(0, 0.1, 240)
Y = Z * FRAME["age (y)"].to_numpy() + NOISE
Pair = namedtuple("Pair", "control treated")


@pytest.mark.parametrize("counts", [[20, 100, 3, 100, 20], [10, 2, 100, 2, 100, 10, 3]])
def test_a_rare_dose_is_grouped_with_its_neighbour(counts):
    dose = np.repeat(np.arange(len(counts)), counts)
    x, noise = np.random.default_rng(1).normal(size=(2, len(dose)))
    model = sitr.SingleIndexEffect(dose_degree=2).fit(x[:, None], dose * x + noise / 10, dose)
    assert model.effect([[1]], dose=3) == pytest.approx(3, abs=0.3)


def test_a_huge_dose_range_stands_for_no_cap(tmp_path):
    dose = GROUP + Z
    model = sitr.SingleIndexEffect(dose_degree=2, dose_range=(0, 1e300))
    model.fit(FRAME, dose * (4 - dose) + NOISE, dose).save(tmp_path / "rule.json")
    assert sitr.load(tmp_path / "rule.json").recommend(FRAME[:1]) == pytest.approx(2, abs=0.05)


@pytest.mark.filterwarnings("ignore:overflow")  # of a coefficient's variance
def test_a_rule_on_wildly_unlike_scales_opens(tmp_path):
    X = FRAME.to_numpy() * [1e105, 1e-105, 1]
    y = Y + Z * FRAME.bmi
    sitr.SingleIndexEffect(anchor=0).fit(X, y, Z).save(tmp_path / "rule.json")
    effect = sitr.load(tmp_path / "rule.json").effect([[1e105, 0.5e-105, 0]])
    assert effect == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize("propensity", [None, 0.5])
def test_a_stratum_of_no_weight_is_not_scored(propensity):
    model, kept = sitr.SingleIndexEffect().fit(FRAME, Y, Z), GROUP > 0
    weighted = model.score(FRAME, Y, Z, propensity, strata=GROUP, sample_weight=kept)
    alone = model.score(FRAME[kept], Y[kept], Z[kept], propensity, strata=GROUP[kept])
    assert weighted == pytest.approx(alone)


def test_rows_whose_fields_pandas_renamed_are_read_by_position():
    rows = list(FRAME.itertuples(index=False))
    for fitted_on, given in (FRAME, rows), (rows, FRAME):
        model = sitr.SingleIndexEffect().fit(fitted_on, Y, Z)
        with pytest.warns(sitr.exceptions.DataWarning, match="by position"):
            np.testing.assert_allclose(model.effect(given), FRAME["age (y)"], atol=0.15)
        with pytest.raises(ValueError, match="lacks columns"):
            model.effect(FRAME[["bmi", "age (y)", "class"]].rename(columns={"class": "_2"}))


def test_labels_that_are_not_the_arms_are_read_by_position():
    with pytest.warns(sitr.exceptions.DataWarning, match="by position"):
        model = sitr.SingleIndexEffect().fit(FRAME, Y, Z, propensity=Pair(0.5, 0.5))
    new = FRAME[:3].assign(**{"age (y)": [-1, 0.5, 1.5]})
    for cost in Pair(0, 1), Pair(np.zeros(3), np.ones(3)), pd.Series([0, 1], index=["placebo", 1]):
        with pytest.warns(sitr.exceptions.DataWarning, match="by position"):
            assert model.recommend(new, cost).tolist() == [0, 0, 1]


def test_a_field_that_names_another_arm_is_not_read_by_position():
    chances = namedtuple("Chances", "treated placebo")(0.55, 0.45)
    with pytest.raises(ValueError, match="a chance for each of the arms"):
        sitr.SingleIndexEffect().fit(FRAME, Y, np.array(Pair._fields)[Z], propensity=chances)


def test_a_baseline_needs_only_scikit_learns_methods():
    class Mean:
        def get_params(self, deep=True):
            return {}

        def set_params(self):
            return self

        def fit(self, X, y):
            self.mean = y.mean()

        def predict(self, X):
            return np.full(len(X), self.mean)

    effect = sitr.SingleIndexEffect(baseline=Mean()).fit(FRAME, Y, Z).effect(FRAME)
    assert np.corrcoef(effect, FRAME["age (y)"])[0, 1] > 0.95


def test_a_policy_value_is_plain_data():
    model = fitted("sim5")[1]
    value, again = (sitr.policy_value(own) for own in (model, pickle.loads(pickle.dumps(model))))
    assert len({value, again}) == 1
    for fields in vars(value), dataclasses.asdict(value):
        assert json.loads(json.dumps(fields))["gain"] == value.gain


def fit_file(frame, *flags):
    frame.to_csv("trial.csv", index=False)
    return main(["fit", "trial.csv", "--outcome", "y", "--treatment", "arm", *flags])


def test_an_arm_may_be_named_like_a_date(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = FRAME.assign(y=Y, arm=np.array(["5/10/20", "10/20/40"])[Z])
    assert fit_file(frame, "--covariates", "bmi", "--json") == 0
    assert json.loads(capsys.readouterr().out)["arms"] == ["10/20/40", "5/10/20"]


def test_long_codes_that_were_saved_rounded_are_still_known(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    codes = np.array([12345678901234567, 22345678901234567, 32345678901234567])[GROUP]
    frame = FRAME.assign(y=Z * GROUP + NOISE, arm=Z, code=codes.astype(float).astype(int))
    fit_file(frame, "--covariates", "code", "--categorical", "code", "--save", "rule.json")
    frame.assign(code=codes).to_csv("new.csv", index=False)
    assert main(["predict", "rule.json", "new.csv", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").effect, GROUP, atol=0.1)
    assert capsys.readouterr().err.count("only when rounded") == 1


@pytest.mark.filterwarnings("ignore::sitr.exceptions.DataWarning")
@pytest.mark.parametrize("control", [0, 2])
def test_costs_with_default_labels_are_by_position(control):
    model = sitr.SingleIndexEffect(control=control).fit(FRAME, GROUP % 2 + NOISE, GROUP)
    for costs in ([2, 0], [0, 2], [0, 2, -1], [-2, 0, 0]):
        expected, rows = model.recommend(FRAME, costs), np.tile(costs, (240, 1))
        for cost in pd.Series(costs), pd.DataFrame(rows), pl.DataFrame(rows):
            np.testing.assert_array_equal(model.recommend(FRAME, cost), expected)


def test_named_tuples_are_by_position_where_their_names_say_nothing(tmp_path):
    rows = list(map(namedtuple("Row", "p q r")._make, FRAME.to_numpy()))
    by_rows = sitr.SingleIndexEffect(anchor="x0").fit(rows, Y, Z)
    by_rows.save(tmp_path / "rule.json")
    each = (by_rows, FRAME), (sitr.load(tmp_path / "rule.json"), FRAME)
    for model, X in (*each, (sitr.SingleIndexEffect().fit(FRAME, Y, Z), rows)):
        with pytest.warns(sitr.exceptions.DataWarning, match="by position"):
            np.testing.assert_allclose(model.effect(X), FRAME["age (y)"], atol=0.15)


@pytest.mark.parametrize("shift", [0, FRAME.bmi.to_numpy()])
@pytest.mark.parametrize("kind", ["norm", "Normal"])
def test_either_kind_of_scipys_distributions_is_a_doses_propensity(kind, shift):
    if not hasattr(stats, kind):
        pytest.skip("this scipy has only the older kind")
    known = stats.norm(shift) if kind == "norm" else stats.Normal(mu=shift, sigma=1)
    dose = shift + np.random.default_rng(1).normal(size=240)
    model = sitr.SingleIndexEffect(dose_degree=1)
    y, weights = dose * FRAME["age (y)"] + NOISE, (GROUP > 0) * 1.0
    model.fit(FRAME, y, dose, propensity=known, sample_weight=weights)
    assert np.corrcoef(model.effect(FRAME, 1), FRAME["age (y)"])[0, 1] > 0.98
    assert sitr.permutation_test(model, 39).pvalue < 0.1


class OwnScale(sitr.SingleIndexEffect):
    def __init__(self, scale=2.0, horizon=5, target="sales"):
        self.scale, self.horizon = scale, horizon
        super().__init__()
        self.target = target

    def fit(
        self, X, y, treatment, *, propensity=None, strata=None, sample_weight=None, groups=None
    ):
        self.rule = "its own"
        return super().fit(X, self.scale * y, treatment, propensity=propensity)


def test_a_subclass_keeps_its_own_attributes_and_its_own_fit(tmp_path):
    cate = SingleIndexCate(OwnScale(3)).fit(Y, Z, X=FRAME)
    np.testing.assert_allclose(cate.effect(FRAME), 3 * FRAME["age (y)"], atol=0.5)
    cate.model_.save(tmp_path / "rule.json")
    assert (cate.model_.horizon, sitr.load(tmp_path / "rule.json").scale) == (5, "difference")


def test_a_subclass_that_means_our_option_is_told_of_a_slip():
    class Forwarding(sitr.SingleIndexEffect):
        def __init__(self, scale="difference"):
            super().__init__(scale=scale)

    with pytest.raises(ValueError, match="scale must be"):
        Forwarding("ratoi").fit(FRAME, Y, Z)
