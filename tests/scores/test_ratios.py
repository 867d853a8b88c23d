"""The ratio scale, and expected outcomes."""

from functools import cache

import numpy as np
import pytest
from fits import dose_for, fitted, rms
from matplotlib.figure import Figure
from sklearn.linear_model import PoissonRegressor

import sitr
from sitr.exceptions import DataWarning
from sitr.interop.econml import SingleIndexCate


def control_rate(X):
    return np.exp(0.7 * X[:, 2])


@cache
def counts(n=3000, varies=True, seed=0):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, 4)).clip(-2.5, 2.5), rng.integers(2, size=n)
    log_ratio, years = (
        varies * 1.2 * np.tanh(X[:, 0] - X[:, 1]) - 0.5,
        rng.uniform(0.5, 2, n) / (1 + z),
    )
    return X, rng.poisson(years * control_rate(X) * np.exp(z * log_ratio)), z, years, log_ratio


@cache
def on_counts(n=3000, varies=True, estimator=sitr.SingleIndexEffect, seed=0):
    X, y, z, years, _ = counts(n, varies, seed)
    return estimator(scale="ratio").fit(X, y, z, exposure=years)


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("n", "estimator", "bound"),
    [
        (9000, sitr.SingleIndexEffect, 0.22),
        (9000, sitr.MultiIndexEffect, 0.22),
        (40_000, sitr.SingleIndexEffect, 0.08),
    ],
)
def test_a_rate_ratio_that_varies_tenfold_is_followed(n, estimator, bound, seed):
    X, *_, log_ratio = counts(n, True, seed)
    model = on_counts(n, True, estimator, seed)
    assert rms(np.log(model.effect(X)) - log_ratio) < bound
    low, high = np.log(model.effect_interval(X, 0.99))
    assert np.mean((low < log_ratio) & (log_ratio < high)) > 0.9
    low, high = sitr.average_effect(model).conf_int(0.997)
    assert low < np.average(np.exp(log_ratio), weights=control_rate(X)) < high


@pytest.mark.by_chance
@pytest.mark.parametrize(("size", "rate"), [(1.5, 15), (0.4, 1000)])
def test_a_ratio_that_bends_the_mean_is_followed(size, rate, seed):
    """The level's own terms cannot follow such a wave, and a step's length rests on the level."""
    rng, n = np.random.default_rng(seed), 10_000
    X, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    log_ratio = size * np.sin(1.2 * (X[:, 0] + X[:, 1]))
    y = rng.poisson(rate * np.exp(0.3 * X[:, 2] + z * log_ratio))
    model = sitr.SingleIndexEffect(scale="ratio").fit(X, y, z, propensity=0.5)
    assert rms(np.log(model.effect(X)) - log_ratio) < size / 20
    low, high = np.log(model.effect_interval(X, 0.99))
    assert np.mean((low < log_ratio) & (log_ratio < high)) > 0.9


@pytest.mark.by_chance
@pytest.mark.parametrize(("steepness", "follow_up"), [(2, 0), (0, 0.5)])
def test_a_steep_level_or_uneven_exposure_does_not_flatten_a_ratio(steepness, follow_up, seed):
    rng, n = np.random.default_rng(seed), 15_000
    X, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    years = np.exp(follow_up * z * X[:, 0])
    y = rng.poisson(2 * years * np.exp((steepness + 0.6 * z) * X[:, 0]))
    model = sitr.SingleIndexEffect(scale="ratio").fit(X, y, z, propensity=0.5, exposure=years)
    seen = X[X[:, 0] > 0]  # A steep level leaves the others under 1% of the events.
    line = np.polyfit(seen[:, 0] - 2, np.log(model.effect(seen)), 1)
    np.testing.assert_allclose(line, [0.6, 1.2], atol=0.05)


@pytest.mark.parametrize("seed", [30, 37])
def test_a_later_step_does_not_lose_variation_in_a_rare_risk(seed):
    rng, n = np.random.default_rng([seed]), 20_000
    X, z = rng.normal(size=(n, 10)), rng.integers(2, size=n)
    log_ratio = 0.4 * np.minimum((X[:, 0] - X[:, 1]) ** 2 / 2, 4) - 0.7
    y = rng.random(n) < 0.04 * control_rate(X.clip(-2.5, 2.5)) * np.exp(z * log_ratio)
    model = sitr.SingleIndexEffect(scale="ratio").fit(X, y, z)
    assert rms(np.log(model.effect(X)) - log_ratio) < 0.7 * log_ratio.std()


def test_link_expected_outcomes_and_calibration_agree_with_the_ratio():
    (X, *_), model = counts(), on_counts()
    outcomes = model.expected_outcome(X)
    np.testing.assert_allclose(np.exp(model.link(model.index(X))[:, 0]), model.effect(X))
    np.testing.assert_allclose(outcomes[:, 1] / outcomes[:, 0], model.effect(X))
    assert rms(np.log(outcomes[:, 0] / control_rate(X))) < 0.15
    table = sitr.calibration_table(model)
    assert (np.abs(table.observed - table.predicted) < 3.5 * table.se).all()
    ax = sitr.plot.effect_curve(model, ax=Figure().subplots())
    t, drawn = ax.lines[-1].get_xydata().T
    np.testing.assert_allclose(drawn, np.exp(model.link(t)[:, 0]))


@pytest.mark.by_chance
def test_a_constant_ratio_has_an_absolute_effect_on_which_costs_act(tmp_path, seed):
    X, y, z, years, _ = counts(varies=False, seed=seed)
    model = sitr.SingleIndexEffect(scale="ratio", higher_is_better=False).fit(
        X, y, z, exposure=years
    )
    assert model.form_ == "constant"
    assert "ratio is constant, but the absolute effect is not" in " ".join(
        str(model.summary()).split()
    )
    model.save(tmp_path / "rule.json")
    saved = control_rate(X) * -np.expm1(-0.5)
    for rule in (model, sitr.load(tmp_path / "rule.json")):
        assert rule.recommend(X).all()
        assert np.mean(rule.recommend(X, cost=0.4) == (saved > 0.4)) > 0.9
    assert sitr.effect_scores(model).mean() == pytest.approx(-saved.mean(), abs=0.15)
    assert -model.score(X, y, z, exposure=years) == pytest.approx(
        np.mean(control_rate(X) - saved), abs=0.1
    )


@pytest.mark.by_chance
def test_without_covariates_that_matter_the_average_is_the_crude_risk_ratio(seed):
    rng = np.random.default_rng(seed)
    X, arm = rng.normal(size=(9000, 2)), rng.integers(3, size=9000)
    y = rng.random(9000) < np.array([0.1, 0.2, 0.05])[arm]
    events, sizes = np.bincount(arm, y), np.bincount(arm)
    ratio = (events / sizes)[1:] / (events / sizes)[0]
    error = np.sqrt((1 / events - 1 / sizes)[1:] + (1 / events - 1 / sizes)[0])  # Katz's
    model = sitr.SingleIndexEffect(scale="ratio").fit(X, y, arm)
    average = sitr.average_effect(model)
    np.testing.assert_allclose(average.estimate, ratio, rtol=0.005)
    np.testing.assert_allclose(
        average.conf_int(), ratio * np.exp(np.outer([-1.96, 1.96], error)), rtol=0.01
    )
    assert "risk ratios" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("baseline", [None, PoissonRegressor(alpha=0)])
def test_any_baseline_leaves_the_ratio_right_under_unequal_chances(baseline):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(6000, 4)).clip(-2, 2)
    chance = np.where(X[:, 2] > 0, 0.8, 0.2)
    z = 1 * (rng.random(6000) < chance)
    y = rng.gamma(2, control_rate(X) * 1.5**z)
    model = sitr.SingleIndexEffect(scale="ratio", baseline=baseline).fit(X, y, z, propensity=chance)
    assert model.effect(X).mean() == pytest.approx(1.5, abs=0.12)
    assert sitr.average_effect(model).estimate == pytest.approx(1.5, abs=0.12)


@pytest.mark.by_chance
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
@pytest.mark.parametrize(("ratio", "rate"), [(100, 0.5), (0.03, 2)])
def test_an_extreme_ratio_in_a_subgroup_is_reached_and_held(estimator, ratio, rate, seed):
    rng = np.random.default_rng(seed)
    X, z = np.c_[rng.random(2000) < 0.25, rng.normal(size=(2000, 2))], rng.integers(2, size=2000)
    y = rng.poisson(rate * ratio ** (z * X[:, 0]))
    model = estimator(scale="ratio").fit(X, y, z)
    low, high = model.effect_interval([[1, 0, 0], [0, 0, 0]], 0.99)
    assert ((low < [ratio, 1]) & ([ratio, 1] < high)).all()
    assert abs(np.log(model.effect([[1, 0, 0]])[0] / ratio)) < 1.2


@pytest.mark.by_chance
def test_exposure_may_follow_both_arm_and_risk(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(20_000, 4)), rng.integers(2, size=20_000)
    years = np.exp(-0.7 * z * X[:, 2].clip(-2, 2))
    model = sitr.SingleIndexEffect(scale="ratio")
    model.fit(X, rng.poisson(years * control_rate(X) * 0.7**z), z, exposure=years)
    average = sitr.average_effect(model)
    assert abs(average.estimate[0] - 0.7) < 3 * average.se[0]
    np.testing.assert_allclose(model.effect(X), average.estimate[0])
    with pytest.raises(ValueError, match="fitted with exposure"):
        model.score(X, z, z)


@pytest.mark.by_chance
def test_resampling_works_on_a_ratio(seed):
    model = on_counts(2000, seed=seed)
    t = np.array([-1.0, 1.0])
    low, high = sitr.bootstrap(model, 199).band(t, 0.99)
    truth = 1.2 * np.tanh(np.sqrt(2) * t[:, None]) - 0.5
    assert ((low < truth) & (truth < high)).all()
    assert sitr.permutation_test(model, 39).pvalue <= 0.05


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"y": lambda y, z: y - 1}, "be 0 or more"),
        ({}, {"y": lambda y, z: y * z}, "arm 0 has no event"),
        ({}, {"exposure": lambda e, z: e * z}, "exposure must be more than 0"),
        ({"scale": "difference"}, {}, "exposure is for counts"),
        ({"scale": "odds"}, {}, "scale must be one of"),
        ({"dose_degree": 1}, {}, "not for a dose"),
    ],
)
def test_bad_input_names_its_cause(options, change, message):
    X, y, z, years, _ = counts(1000)
    given = {"y": y, "exposure": years}
    given |= {name: alter(given[name], z) for name, alter in change.items()}
    with pytest.raises(ValueError, match=message):
        sitr.SingleIndexEffect(**{"scale": "ratio"} | options).fit(X, treatment=z, **given)


def test_the_econml_adapter_refuses_a_ratio():
    X, y, z, *_ = counts(1000)
    with pytest.raises(ValueError, match="are differences"):
        SingleIndexCate(sitr.SingleIndexEffect(scale="ratio")).fit(y, z, X=X)


@pytest.mark.parametrize("name", ["u_shaped", "sim5", "sim6"])
def test_expected_outcomes_are_the_baseline_plus_the_effects(name):
    trial, model = fitted(name, 2000)
    dose, base = dose_for(trial), trial.baseline(trial.X)
    effect = trial.effect(trial.X, dose)
    truth = base + effect if dose is not None else base[:, None] + np.c_[0 * base, effect]
    outcomes = model.expected_outcome(trial.X, dose)
    assert outcomes.shape == truth.shape
    assert np.median(np.abs(outcomes - truth)) < 0.2 * truth.std()
    assert trial.y.min() <= outcomes.min() <= outcomes.max() <= trial.y.max()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_expected_risk_is_between_0_and_1(scale):
    rng = np.random.default_rng(3)
    X, z = rng.normal(size=(3000, 2)), rng.integers(2, size=3000)
    model = sitr.SingleIndexEffect(scale=scale).fit(X, 2 * X[:, 0] + z > rng.logistic(size=3000), z)
    risks = model.expected_outcome(X)
    assert 0 <= risks.min() < 0.1 < 0.9 < risks.max() <= 1
    assert rms(risks - 1 / (1 + np.exp(-2 * X[:, :1] - [0, 1]))) < 0.08


@pytest.mark.by_chance
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
def test_a_line_is_followed_into_the_tail_of_a_steep_baseline(estimator, seed):
    """The lowest tenth of the patients have about a thousandth of the events."""
    rng, n = np.random.default_rng(seed), 13_000
    X, z = rng.normal(size=(n, 2)), rng.integers(2, size=n)
    model = estimator(scale="ratio").fit(X, rng.poisson(np.exp((2.2 + z / 2) * X[:, 0])), z)
    assert rms(np.log(model.effect(X)) - X[:, 0] / 2) < 0.07
    assert sitr.specification_test(model).pvalue > 0.05


@pytest.mark.by_chance
@pytest.mark.parametrize("lacking", [0, 1])
def test_an_arm_without_events_in_a_subgroup_gives_the_rule_of_three(lacking, seed):
    rng, n = np.random.default_rng(seed), 3000
    X, z = np.c_[rng.random(n) < 0.3, rng.normal(size=n)], rng.integers(2, size=n)
    y = rng.poisson(0.5 * ((X[:, 0] == 0) | (z != lacking)))
    with pytest.warns(DataWarning, match="one arm has no events among some"):
        model = sitr.SingleIndexEffect(scale="ratio").fit(X, y, z)
    sign, events = 1 if lacking else -1, y[X[:, 0] == 1].sum()
    nearer = np.max(sign * np.log(model.effect_interval([[1, 0]])))
    assert nearer == pytest.approx(np.log(3 / events), abs=0.8)
    assert sign * np.log(model.effect([[1, 0]])[0]) == pytest.approx(np.log(0.5 / events), abs=1.5)
    with pytest.warns(DataWarning, match="an arm has no event there: 1"):
        assert np.isnan(sitr.average_effect(model, "x0").estimate[:, 0]).tolist() == [False, True]


@pytest.mark.filterwarnings("error:one cluster has")
def test_a_cluster_with_most_of_an_arms_events_is_warned_of():
    X, cluster = np.random.default_rng(0).normal(size=(400, 2)), np.arange(400) // 20
    y, model = np.tile([0, 1, 2, 1], 100), sitr.SingleIndexEffect(scale="ratio")
    model.fit(X, y, cluster % 2, groups=cluster)
    # 27 shares against the arm's other 9. Its long follow-up makes its rate like theirs.
    years = np.where(cluster == 0, 27, 1)
    with pytest.warns(DataWarning, match="one cluster has 75% of an arm's events"):
        model.fit(X, y * years, cluster % 2, groups=cluster, exposure=years)
