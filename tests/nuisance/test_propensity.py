"""Treatment that was not randomized. Expected values are the simulations' own, or are by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from complications import (
    BOTH,
    assert_agree,
    assert_near,
    command,
    fit,
    fit_sampled,
    given,
    patients,
)
from fits import rms
from partitioned import NAMES
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

import sitr
from sitr.exceptions import DataWarning

ESTIMATE = {"propensity": "estimate"}


def confounded(n=4000, seed=0):
    """The effect is 1 + a, and the difference in means is about 2.1."""
    frame, rng = patients(n, seed)
    e = expit(0.5 * frame.a + 0.5 * frame.b - 0.5)
    frame["arm"] = 1 * (rng.random(n) < e)
    y = frame.a + frame.b + frame.arm * (1 + frame.a) + rng.normal(size=n)
    return frame.assign(y=y, e=e)


@pytest.mark.parametrize("estimator", BOTH)
def test_each_populations_average(estimator):
    model = fit(frame := confounded(), None, estimator, **ESTIMATE)
    assert rms(model.effect(frame[NAMES]) - 1 - frame.a) < 0.2
    weights = {"all": None, "treated": frame.arm, "overlap": frame.e * (1 - frame.e)}
    for population, w in weights.items():
        average = sitr.average_effect(model, population=population)
        assert_near(average, np.average(1 + frame.a, weights=w), 0.05)
        assert np.abs(sitr.balance_table(model, population=population).weighted_smd).max() < 0.12
    halves = sitr.average_effect(model, (frame.a > 0).to_numpy(), population="treated")
    treated = frame[frame.arm == 1]
    assert_near(halves, 1 + treated.groupby(treated.a > 0).a.mean().to_numpy()[:, None], 0.08)
    assert "no unmeasured confounding" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"baseline": None}, "estimate"),
        ({"baseline": None}, LogisticRegression()),
        ({}, DummyClassifier()),
    ],
)
def test_either_model_is_enough(options, model):
    frame = confounded(8000)
    assert sitr.average_effect(fit(frame, options, propensity=model)).estimate[0] == pytest.approx(
        1, abs=0.17
    )


def test_a_ratio_among_the_treated():
    frame, rng = confounded(), np.random.default_rng(1)
    control = np.exp(frame.b / 2)
    treated = control * np.exp(0.4 * frame.a)
    frame["y"] = rng.poisson(np.where(frame.arm, treated, control))
    model = fit(frame, {"scale": "ratio"}, **ESTIMATE)
    truth = treated @ frame.arm / (control @ frame.arm)
    assert_near(sitr.average_effect(model, population="treated"), truth, 0.06)


def test_several_arms_within_strata():
    frame, rng = patients(4500, 2)
    frame["site"] = np.arange(4500) % 15
    level = frame.site / 7 - 1
    frame["arm"] = rng.gumbel(np.c_[0 * level, level + frame.a / 2, -frame.b / 2]).argmax(axis=1)
    frame["y"] = 2 * level + frame.a + frame.b + frame.arm + rng.normal(size=4500)
    model = fit(frame, strata="site", **ESTIMATE)
    assert_near(sitr.average_effect(model), [1, 2], 0.07)
    assert np.abs(sitr.balance_table(model).weighted_smd).max() < 0.17


def test_the_balance_table_is_the_standardised_differences_by_hand():
    frame = confounded(800).assign(
        c=lambda f: np.where(f.c > 0.5, "x", np.where(f.b > 0, "y", "z"))
    )
    table = sitr.balance_table(fit(frame, propensity="e"))
    X, weights = (
        pd.get_dummies(frame[NAMES], prefix_sep="=")[table.rows] * 1.0,
        1 / abs(1 - frame.arm - frame.e),
    )
    spread = np.sqrt(X.groupby(frame.arm).var(ddof=0).mean())
    for found, w in ((table.smd, 1 + 0 * weights), (table.weighted_smd, weights)):
        means = X.mul(w, axis=0).groupby(frame.arm).sum().div(w.groupby(frame.arm).sum(), axis=0)
        np.testing.assert_allclose(found[:, 0], means.diff().iloc[1] / spread)
    assert len(pd.DataFrame(table.to_dict())) == 5


def test_imbalance_is_named_with_both_causes():
    with pytest.warns(
        DataWarning, match=r"balance in '[ab]', '[ab]',.*'estimate'.*after treatment"
    ):
        model = fit(confounded())
    assert sitr.balance_table(model).pvalue < 1e-6
    assert "Caution: the arms are out of balance" in str(model.summary())
    with pytest.warns(DataWarning, match="out of balance"):
        sitr.validate(model, **given(confounded(seed=1), {}))


@pytest.mark.parametrize("design", ["rare", "clusters", "pairs", "chances"])
def test_randomized_arms_are_in_balance(design):
    frame, rng = patients(1200, 3)
    frame["unit"] = unit = np.arange(1200) // (2 if design == "pairs" else 30)
    frame["e"] = {"rare": 0.04, "chances": expit(frame.a)}.get(design, 0.5)
    frame["arm"], told = 1 * (rng.random(1200) < frame.e), {"propensity": "e"}
    frame["b"], frame["c"] = rng.normal(size=600)[unit], np.arange(1200) < 70
    if design == "clusters":
        frame["arm"], told = (rng.permutation(40) % 2)[unit], {"groups": "unit"}
    elif design == "pairs":
        frame["arm"], told = np.arange(1200) % 2, {"strata": "unit"}
    assert sitr.balance_table(fit(frame.assign(y=rng.normal(size=1200)), **told)).pvalue > 2e-4


def test_poor_overlap_is_described_and_a_baselines_misfit_there_is_no_effect():
    frame, rng = patients(4000, 4)
    frame["arm"] *= frame.a < 0
    unseen = 1.5 * (frame.a > 0) * np.sin(5 * frame.b) * (frame.c > 0)
    frame["y"] = unseen + frame.arm + rng.normal(size=4000) / 2
    with pytest.warns(
        DataWarning, match=r"poor overlap.*arm 1.*higher 'a'.*'treated' or 'overlap'"
    ):
        model = fit(frame, None, sitr.MultiIndexEffect, **ESTIMATE)
    assert rms(model.effect(frame[NAMES]) - 1) < 1
    assert_near(sitr.average_effect(model, population="treated"), 1, 0.05)
    summary = " ".join(str(model.summary()).split())
    assert "Caution: poor overlap" in summary
    assert "raised to 0.02" in summary


def test_arms_that_a_covariate_decides_are_refused():
    frame = confounded(200)
    with pytest.raises(ValueError, match="arms do not overlap"):
        fit(frame.assign(c=frame.arm * 4 + frame.c.clip(-1, 1)), **ESTIMATE)


def test_many_covariates_that_each_confound_a_little():
    rng = np.random.default_rng(7)
    total = (X := rng.normal(size=(300, 20))).sum(axis=1)
    z, y = rng.random(300) < expit(total / 5), total / 2 + rng.normal(size=300)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert_near(sitr.average_effect(sitr.SingleIndexEffect().fit(X, y, z, **ESTIMATE)), 0, 0.3)


def test_censoring_goes_with_an_estimated_propensity():
    frame, rng = confounded(), np.random.default_rng(5)
    lasts = rng.random(4000) < 0.2 + 0.4 * (frame.b > 0) + 0.2 * frame.arm
    time, leaves = np.where(lasts, 9, rng.random(4000)), rng.exponential(3, 4000)
    frame = frame.assign(y=np.minimum(time, leaves), event=time < leaves)
    model = fit(frame, {"horizon": 1, "target": "survival"}, event="event", **ESTIMATE)
    assert_near(sitr.average_effect(model), 0.2, 0.025)


def test_new_patients_have_their_own_propensity():
    model, new = fit(confounded(), **ESTIMATE), confounded(seed=6)
    truth = np.mean(new.a + new.b + np.maximum(1 + new.a, 0))
    assert model.score(**given(new, ESTIMATE)) == pytest.approx(truth, abs=0.12)
    assert_near(sitr.validate(model, **given(new, ESTIMATE)).average, 1, 0.05)


def test_partitions_agree_with_memory():
    frame = confounded(32_000)
    model, whole = fit_sampled(frame, **ESTIMATE), fit(frame, **ESTIMATE)
    for population in ("all", "treated"):
        assert_agree(model, whole, population=population)
    np.testing.assert_allclose(sitr.balance_table(model).smd, sitr.balance_table(whole).smd)


def test_the_command_estimates_it_unless_a_column_has_that_name(tmp_path, capsys):
    frame = confounded(600)
    found = command(frame, tmp_path, capsys, "--propensity estimate")
    assert {"average_effects_treated", "average_effects_overlap", "balance"} < set(found)
    named = command(frame.assign(estimate=frame.e), tmp_path, capsys, "--propensity estimate")
    assert named == command(frame, tmp_path, capsys, "--propensity e")


@pytest.mark.parametrize(
    ("options", "model", "message"),
    [
        ({}, "estimated", "only word that it takes is 'estimate'"),
        ({}, LinearRegression(), "without predict_proba"),
        ({}, LogisticRegression, "pass an instance"),
        ({"dose_degree": 1}, "estimate", "dose's propensity cannot be estimated"),
    ],
)
def test_what_gives_no_propensity_is_refused(options, model, message):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        fit(confounded(200), options, propensity=model)
