"""The average effect is the population's, and its error is the design's."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from fits import fitted, simulate
from scipy import stats

import sitr
from sitr.exceptions import DataWarning


def fit(X, y, z, baseline="auto", **design):
    return sitr.SingleIndexEffect(baseline=baseline).fit(X, y, z, **design)


def average(y, z, **design):
    """With covariates that say nothing, so that a textbook's analysis applies."""
    X = np.random.default_rng(99).normal(size=(len(y), 2))
    return sitr.average_effect(fit(X, y, z, None, **design))


@pytest.mark.parametrize(("name", "count"), [("u_shaped", 1), ("sim5", 2), ("sim6", 4)])
def test_the_average_is_the_scores_mean_and_near_the_truth(name, count):
    trial, model = fitted(name, 1000)
    result, scores = sitr.average_effect(model), sitr.effect_scores(model)
    doses = np.linspace(trial.treatment.min(), trial.treatment.max(), 5)
    truth = (
        trial.effect(trial.X)
        if count < 4
        else np.c_[*(trial.effect(trial.X, d) for d in doses[1:])]
    )
    assert scores.shape == (1000, count)
    np.testing.assert_allclose(scores.mean(axis=0), result.estimate)
    np.testing.assert_allclose(stats.sem(scores), result.se, rtol=0.1)
    assert (np.abs(result.estimate - truth.mean(axis=0)) < 3.5 * result.se).all()
    table = pd.DataFrame(pickle.loads(pickle.dumps(result)).to_dict())
    assert list(table) == ["comparison", "estimate", "se", "lower", "upper"]
    assert table["comparison"][0] in str(model.summary())


@pytest.mark.by_chance
def test_scores_keep_the_callers_rows(seed):
    trial, kept = simulate("sim3", 600, seed), np.arange(600) % 5 > 0
    scores = sitr.effect_scores(fit(trial.X, trial.y, trial.treatment, sample_weight=kept))[:, 0]
    assert np.isnan(scores[~kept]).all()
    assert np.corrcoef(scores[kept], trial.effect(trial.X)[kept])[0, 1] > 0.9


@pytest.mark.by_chance
def test_unequal_arms_and_variances_give_welchs_interval(seed):
    z = np.arange(3000) % 10 == 0
    y = np.random.default_rng(seed).normal(size=3000) * (1 + 2 * z)
    expected = stats.ttest_ind(y[z], y[~z], equal_var=False).confidence_interval()
    result = average(y, z)
    assert np.ptp(result.conf_int()) == pytest.approx(np.ptp(expected), rel=0.03)
    assert result.estimate[0] == pytest.approx(np.mean(expected), abs=result.se[0] / 4)


@pytest.mark.parametrize("propensity", [None, 0.5])
def test_matched_pairs_give_the_paired_interval(propensity):
    rng, pair = np.random.default_rng(0), np.arange(600) // 2
    z = np.argsort(rng.random((300, 2))).ravel() == 1
    y = 5 * rng.normal(size=300)[pair] + z + rng.normal(size=600)
    expected = stats.ttest_rel(y[z], y[~z]).confidence_interval()
    limits = average(y, z, strata=pair, propensity=propensity).conf_int()
    np.testing.assert_allclose(np.ravel(limits), expected, atol=0.01)


def test_few_clusters_give_no_less_than_the_interval_of_their_means():
    rng, cluster = np.random.default_rng(0), np.arange(800) // 50
    y = rng.normal(size=16)[cluster] + rng.normal(size=800)
    means = y.reshape(16, 50).mean(axis=1)
    expected = np.ptp(stats.ttest_ind(means[1::2], means[::2]).confidence_interval())
    assert 0.97 < np.ptp(average(y, cluster % 2, groups=cluster).conf_int()) / expected < 1.35


def test_large_strata_give_the_post_stratified_estimate():
    rng, site = np.random.default_rng(0), np.arange(3000) % 3
    z = rng.random(3000) < np.array([0.1, 0.5, 0.8])[site]
    y = 10 * site + z * site**2 + rng.normal(size=3000)
    means = pd.Series(y).groupby([z, site]).mean()
    expected = (means[True] - means[False]).mean()
    assert average(y, z, strata=site).estimate == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("size", [1, 2, 5, 30])
def test_patients_count_alike_whatever_the_size_of_their_stratum(size):
    n = 40_000
    rng, small = np.random.default_rng(0), np.arange(n) < n / 2
    site, z = np.where(small, np.arange(n) // size, -1), rng.random(n) < 0.5
    y = z * small + rng.normal(size=n) / 4
    result = average(y, z, strata=site, propensity=0.5)
    unit = size if size < 30 else 1  # The effect's variance, 1/4, counts once for each unit.
    assert result.se[0] == pytest.approx(np.sqrt((4 / 16 + (unit + 1) / 8) / n), rel=0.15)
    assert result.estimate == pytest.approx(0.5, abs=3.5 * result.se[0])


@pytest.mark.parametrize("propensity", [None, 0.5])
def test_weights_that_differ_within_pairs_set_the_population(propensity):
    rng, pair = np.random.default_rng(0), np.arange(4000) // 2
    z, heavy = np.argsort(rng.random((2000, 2))).ravel(), rng.random(4000) < 0.5
    y = z * heavy + rng.normal(size=4000) / 4
    result = average(y, z, strata=pair, propensity=propensity, sample_weight=1 + 4.0 * heavy)
    assert result.estimate == pytest.approx(5 / 6, abs=0.04)


@pytest.mark.by_chance
@pytest.mark.parametrize("signal", [0, 1])
def test_chances_that_differ_never_reweight_the_average_or_the_best_single_arm(signal, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.arange(6000) % 2, rng.normal(size=6000)]
    chance, effect = np.where(X[:, 0], 0.08, 0.5), signal * np.where(X[:, 0], 3, -1.5)
    z = rng.random(6000) < chance
    model = fit(X, z * effect + rng.normal(size=6000), z, propensity=chance)
    result, value = sitr.average_effect(model), sitr.policy_value(model)
    assert model.form_ == ("linear" if signal == 1 else "constant")
    assert result.estimate == pytest.approx(0.75 * signal, abs=3 * result.se[0])
    assert model.effect(X).mean() == pytest.approx(result.estimate[0], abs=0.02)
    assert value.gain == pytest.approx(0.75 * (signal == 1), abs=0.1)


@pytest.mark.parametrize(("events", "finding"), [(0, False), (1, False), (12, True)])
def test_a_small_arm_with_few_events_agrees_with_fishers_test(events, finding):
    z, row = np.arange(6000) < 150, np.arange(6000)
    y = (row < events) | (row >= 5940)
    assert (stats.fisher_exact(pd.crosstab(z, y)).pvalue < 0.05) == finding
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        low, high = average(y, z).conf_int()
    assert (not low < 0 < high) == finding
    assert any("too few events" in str(w.message) for w in caught) != finding


def test_risk_differences_and_their_limits_stay_possible():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(300, 2)), rng.random(300) < 0.5
    model = fit(X, z == (X[:, 0] > -1), z)
    t, value = model.index(X), sitr.policy_value(model)
    figures = [model.effect(X), model.effect_interval(X), sitr.calibration_table(model).conf_int()]
    figures += [sitr.bootstrap(model, 20).band(t), value.conf_int(), value.gain_conf_int()]
    assert [np.abs(each).max() for each in figures[:4]] == [1] * 4
    assert np.abs(figures[4:]).max() <= 1


def test_a_rule_is_valued_within_strata_and_says_so_if_they_are_withheld():
    rng, site = np.random.default_rng(0), np.arange(4000) % 2
    X, z = rng.normal(size=(4000, 2)), rng.random(4000) < np.where(site, 0.15, 0.7)
    y = 2 * site + z + rng.normal(size=4000)
    model = fit(X, y, z, strata=site)
    for value in (model.score, lambda *data, **design: sitr.ipw_value(model, *data, **design)):
        assert value(X, y, z, strata=site) == pytest.approx(2, abs=0.1)
        with pytest.warns(DataWarning, match="fitted with strata, but is scored with neither"):
            assert value(X, y, z) < 1.6
