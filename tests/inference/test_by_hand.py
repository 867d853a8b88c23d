"""Where covariates do not help, an average is the one made by hand."""

import numpy as np
import pandas as pd
import pytest
from fits import rms
from sklearn.tree import DecisionTreeRegressor

import sitr
from sitr.exceptions import DataWarning


def fit(*data, options=None, **design):
    return sitr.SingleIndexEffect(**options or {}).fit(*data, **design)


def hajek(y, z, propensity):
    return np.array([np.average(y, weights=w) for w in (~z / (1 - propensity), z / propensity)])


@pytest.mark.parametrize("varies", [False, True])
def test_a_baseline_that_is_all_noise_is_dropped(varies):
    """A tree that was grown in full would double the variance."""
    gaps = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(200, 3)), 5 + rng.normal(size=200)
        z = rng.random(200) < (propensity := np.where(varies * X[:, 0] > 0, 0.2, 0.6))
        model = fit(X, y, z, options={"baseline": DecisionTreeRegressor()}, propensity=propensity)
        found = sitr.average_effect(model)
        gaps.append((found.estimate - np.diff(hajek(y, z, propensity))) / found.se)
    assert rms(gaps) < 0.25


@pytest.mark.by_chance
def test_the_error_is_that_of_the_patients_whom_a_small_arm_really_got(seed):
    rng, z = np.random.default_rng(seed), np.arange(400) >= 10  # where 20 were expected
    y = rng.normal(size=400)
    found = sitr.average_effect(fit(rng.integers(2, size=(400, 1)), y, z, propensity=0.95))
    welch = np.sqrt(y[z].var(ddof=1) / 390 + y[~z].var(ddof=1) / 10)
    assert found.se[0] == pytest.approx(welch, rel=0.02)


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore:too few events")
def test_rare_events_widen_the_interval_and_not_the_standard_error(seed):
    row = np.arange(4000)
    z, y = row >= 200, (row < 2) | (row >= 3960)
    found = sitr.average_effect(fit(np.random.default_rng(seed).normal(size=(4000, 1)), y, z))
    wald = np.sqrt(y[z].var() / 3800 + y[~z].var() / 200)
    assert found.se[0] == pytest.approx(wald, rel=0.05)
    assert np.ptp(found.conf_int()) > 1.2 * 2 * 1.96 * wald


@pytest.mark.parametrize("size", [2, 3, 6])
def test_small_strata_lose_their_levels_though_arms_were_drawn_one_by_one(size):
    rng, n = np.random.default_rng(0), 6000
    site, z = np.arange(n) // size, rng.random(n) < 0.5
    y = 10 * rng.normal(size=n)[site] + z + rng.normal(size=n)
    found = sitr.average_effect(fit(rng.normal(size=(n, 2)), y, z, strata=site, propensity=0.5))
    assert found.se[0] == pytest.approx(2 / np.sqrt(n * (1 - 1 / size)), rel=0.1)
    assert found.estimate[0] == pytest.approx(1, abs=3.5 * found.se[0])


def test_pairs_that_are_nothing_alike_cost_nothing():
    rng, n = np.random.default_rng(0), 6000
    X, y, z = rng.normal(size=(n, 2)), rng.normal(size=n), rng.random(n) < 0.5
    found = sitr.average_effect(fit(X, y, z, strata=np.arange(n) // 2, propensity=0.5))
    assert found.se[0] == pytest.approx(2 / np.sqrt(n), rel=0.1)


@pytest.mark.parametrize(("size", "sampled"), [(8, True), (200, False)])
def test_the_value_is_of_new_blocks_but_of_the_same_sites(size, sampled):
    rng, n = np.random.default_rng(0), 2400
    block, z = np.arange(n) // size, np.arange(n) % 2
    y = 3 * rng.normal(size=n)[block] + z + rng.normal(size=n)
    value = sitr.policy_value(fit(rng.normal(size=(n, 2)), y, z, strata=block))
    treated = pd.Series(y[z == 1]).groupby(block[z == 1]).mean()
    assert value.se == pytest.approx(treated.sem() if sampled else y.std() / np.sqrt(n), rel=0.15)


@pytest.mark.by_chance
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
def test_a_few_pairs_among_large_strata_keep_their_effect(estimator, seed):
    """Only the pairs reach the stretch of the covariate in which the effect bends."""
    rng, row = np.random.default_rng(seed), np.arange(4400)
    site, z = np.where(row < 400, row // 2, -(row // 2000) - 1), row % 2
    x = np.where(row < 400, rng.uniform(2, 4, 4400), rng.uniform(-2, 2, 4400))
    effect = np.where(row < 400, 2 + np.sin(np.pi * x) / 2, x)
    y = z * effect + rng.normal(size=4400)[site] + rng.normal(0, 0.2, 4400)
    model = estimator().fit(x[:, None], y, z, strata=site, propensity=0.5)
    assert -np.diff(model.effect([[2.5], [3.5]]))[0] == pytest.approx(1, abs=0.25)


def test_a_group_whose_strata_each_have_one_arm_has_no_estimate():
    rng, row = np.random.default_rng(0), np.arange(600)
    site = row // 50
    z = np.where(site < 2, site, row % 2)
    model = fit(rng.normal(size=(600, 2)), z + rng.normal(size=600), z, strata=site)
    with pytest.warns(DataWarning, match="in strata that have another arm there: True"):
        assert np.isnan(sitr.average_effect(model, by=site < 2).estimate[:, 0]).tolist() == [0, 1]


@pytest.mark.by_chance
def test_a_group_with_most_outcomes_missing_has_its_own_complete_cases(seed):
    rng, n = np.random.default_rng(seed), 4000
    z, far = rng.integers(2, size=n), rng.random(n) < 0.2
    y = np.where(rng.random(n) < 0.8 * far, np.nan, 2 * far * z + rng.normal(size=n))
    model = fit(rng.normal(size=(n, 2)), y, z, options={"missing_outcomes": "weight"})
    found, cases = sitr.average_effect(model, by=far), pd.Series(y[far]).groupby(z[far])
    assert found.estimate[1, 0] == pytest.approx(cases.mean().diff()[1], abs=0.03)
    assert found.se[1, 0] == pytest.approx(np.hypot(*cases.sem()), rel=0.1)


def test_a_ratio_in_small_strata_beats_weighting():
    errors = []
    for seed in range(30):
        rng, site = np.random.default_rng(seed), np.arange(400) // 5
        level = rng.lognormal(size=80)[site]
        z = rng.random(400) < (propensity := np.where(level > 1, 0.8, 0.3))
        y = rng.poisson(level * 2.0**z)
        model = fit(
            rng.normal(size=(400, 2)),
            y,
            z,
            options={"scale": "ratio"},
            propensity=propensity,
            strata=site,
        )
        means = hajek(y, z, propensity)
        errors.append(np.log([sitr.average_effect(model).estimate[0] / 2, means[1] / means[0] / 2]))
    ours, by_hand = map(rms, np.transpose(errors))
    assert ours < by_hand


@pytest.mark.by_chance
@pytest.mark.parametrize("strata", [None, np.arange(4000) % 4], ids=["simple", "strata"])
def test_a_groups_rate_ratio_is_of_its_own_events_and_exposure(strata, seed):
    rng, n = np.random.default_rng(seed), 4000
    z, brief = rng.integers(2, size=n), rng.random(n) < 0.4
    years = np.where(brief, 0.2, 1) * rng.uniform(0.5, 1.5, n)
    y = rng.poisson(years * np.where(brief, 1.5, 4 * 0.5**z))
    model = fit(
        rng.normal(size=(n, 2)), y, z, options={"scale": "ratio"}, exposure=years, strata=strata
    )
    found = sitr.average_effect(model, by=brief)
    events, time = (np.bincount(z[brief], each[brief]) for each in (y, years))
    rates, se = events / time, np.sqrt(np.sum(1 / events))
    assert found.estimate[1, 0] == pytest.approx(rates[1] / rates[0], rel=se / 3)
    assert found.se[1, 0] / found.estimate[1, 0] == pytest.approx(se, rel=0.15)


@pytest.mark.by_chance
def test_a_rate_ratio_counts_patients_by_their_person_time(seed):
    """The sick have high rates and short follow-up, and only they gain."""
    rng, n = np.random.default_rng(seed), 4000
    z, sick = rng.integers(2, size=n), rng.random(n) < 0.2
    years = np.where(sick, 0.1, 2) * rng.uniform(0.5, 1.5, n)
    y = rng.poisson(years * np.where(sick, 20 * 0.5**z, 1))
    found = sitr.average_effect(
        fit(np.c_[sick, rng.normal(size=n)], y, z, options={"scale": "ratio"}, exposure=years)
    )
    truth = (0.8 * 2 + 0.2 * 0.1 * 10) / (0.8 * 2 + 0.2 * 0.1 * 20)
    assert found.estimate[0] == pytest.approx(truth, abs=3 * found.se[0])
    assert found.se[0] / truth == pytest.approx(np.sqrt(np.sum(1 / np.bincount(z, y))), rel=0.15)


def test_a_ratios_error_is_right_in_pairs_whose_baselines_are_far_apart():
    statistics = []
    for seed in range(40):
        rng, pair = np.random.default_rng(seed), np.arange(300) // 2
        X, z = rng.normal(size=(300, 1)), np.argsort(rng.random((150, 2))).ravel()
        y = rng.poisson(np.exp(1 + 1.5 * X[:, 0] + rng.normal(0, 0.7, 150)[pair]))
        found = sitr.average_effect(fit(X, y, z, options={"scale": "ratio"}, strata=pair))
        statistics.append(np.log(found.estimate) * found.estimate / found.se)
    assert rms(statistics) < 1.4  # That of 40 normal values is 1, give or take 0.11.
