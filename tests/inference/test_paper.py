"""What a trial's paper gives, against pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from scipy.stats import norm
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.multitest import multipletests

import sitr


@pytest.fixture(scope="module")
def binary():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(60, 10, 3000), "site": rng.choice(["a", "b", "c"], 3000)})
    arm = rng.choice(["A", "B", "C"], 3000)
    y = 1.0 * (rng.random(3000) < expit((X.age - 60) / 10 - (arm == "B") - 0.5 * (arm == "C")))
    y[:200] = np.nan
    model = sitr.SingleIndexEffect(missing_outcomes="drop", higher_is_better=False)
    return model.fit(X, y, arm), X, y, arm


def test_each_arm_is_counted_with_those_who_were_dropped(binary):
    model, _, y, arm = binary
    table, by_arm = sitr.arm_table(model), y.groupby(arm)
    assert table.arms == ["A", "B", "C"]
    np.testing.assert_array_equal(table.n, by_arm.size())
    np.testing.assert_array_equal(table.missing, by_arm.size() - by_arm.count())
    np.testing.assert_array_equal(table.events, by_arm.sum())
    np.testing.assert_allclose(table.unadjusted, by_arm.mean())
    np.testing.assert_allclose(table.unadjusted_se, by_arm.sem(), rtol=0.01)
    assert (table.adjusted_se < table.unadjusted_se).all()


@pytest.mark.parametrize(
    ("scale", "link", "back"),
    [("difference", np.array, np.array), ("ratio", np.log, np.exp), ("odds_ratio", logit, np.exp)],
)
def test_every_scale_and_contrast_compares_the_adjusted_means(binary, scale, link, back):
    a, b, c = link(sitr.arm_table(model := binary[0]).adjusted)
    pairs = sitr.average_effect(model, scale=scale, contrasts="pairs")
    assert pairs.comparisons == ["B vs A", "C vs A", "C vs B"]
    np.testing.assert_allclose(pairs.estimate, back([b - a, c - a, c - b]))
    named = {"either": {"A": -1, "B": 0.5, "C": 0.5}}
    either = sitr.average_effect(model, scale=scale, contrasts=named)
    np.testing.assert_allclose(either.estimate, back((b + c) / 2 - a))
    holm = multipletests(pairs.effect_pvalue, method="holm")[1]
    np.testing.assert_allclose(pairs.holm_pvalue, holm)


@pytest.mark.filterwarnings("ignore::sitr.exceptions.DataWarning")
def test_without_a_baseline_the_measures_are_those_of_the_two_by_two_table():
    z, y = (
        np.repeat([0, 0, 1, 1], [120, 280, 90, 310]),
        np.repeat([1, 0, 1, 0], [120, 280, 90, 310]),
    )
    X = np.random.default_rng(0).normal(size=(800, 1))
    model = sitr.SingleIndexEffect(baseline=None, higher_is_better=False).fit(X, y, z)
    table = sm.stats.Table2x2(np.array([[90, 310], [120, 280]]))
    for scale, name in (("ratio", "riskratio"), ("odds_ratio", "oddsratio")):
        found = np.ravel(sitr.average_effect(model, scale=scale).conf_int())
        np.testing.assert_allclose(found, getattr(table, f"{name}_confint")(), rtol=0.02)
    average, se = sitr.average_effect(model), np.sqrt((0.3 * 0.7 + 0.225 * 0.775) / 400)
    assert average.number_needed_to_treat[0] == pytest.approx(1 / 0.075, rel=0.03)
    assert norm.isf(average.effect_pvalue[0] / 2) == pytest.approx(0.075 / se, rel=0.03)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"contrasts": {"one": {"B": 1}}}, "must sum to 0"),
        ({"contrasts": {"one": {"D": 1, "A": -1}}}, "'D', which is not among the arms"),
        ({"contrasts": "all"}, "must be 'pairs'"),
        ({"scale": "log"}, "odds_ratio"),
    ],
)
def test_a_comparison_that_has_no_meaning_is_refused(binary, asked, message):
    with pytest.raises(ValueError, match=message):
        sitr.average_effect(binary[0], **asked)


def test_a_time_has_kaplan_meiers_estimate_and_coxs_ratio():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    fails, leaves = rng.exponential(10 * np.exp(z / 2 + X[:, 0])), rng.exponential(20, 600)
    time, event = np.ceil(np.minimum(fails, leaves)), fails < leaves
    model = sitr.SingleIndexEffect(horizon=8.5, target="survival").fit(X, time, z, event=event)
    table, cox = sitr.arm_table(model), sm.PHReg(time, z[:, None], event, ties="efron").fit()
    for arm in (0, 1):
        curve = SurvfuncRight(time[z == arm], event[z == arm])
        at = np.searchsorted(curve.surv_times, 8.5) - 1
        assert table.unadjusted[arm] == pytest.approx(curve.surv_prob[at], abs=1e-3)
        assert table.unadjusted_se[arm] == pytest.approx(curve.surv_prob_se[at], rel=0.03)
        assert table.events[arm] == (event & (time < 8.5) & (z == arm)).sum()
    np.testing.assert_allclose(np.log(table.hazard_ratio.conf_int()).T, cox.conf_int(), rtol=1e-5)


def test_the_projection_is_least_squares_of_the_scores(binary):
    model, X, y, _ = binary
    columns = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))[y.notna()]
    found = sitr.linear_projection(model)
    for j, scores in enumerate(sitr.effect_scores(model)[y.notna()].T):
        peer = sm.OLS(scores, columns).fit(cov_type="HC2")
        np.testing.assert_allclose(found.estimate[:, j], peer.params, rtol=1e-6)
        np.testing.assert_allclose(found.se[:, j], peer.bse, rtol=0.02)
    own = sitr.linear_projection(model, X[["age"]])
    np.testing.assert_allclose(own.estimate, sitr.linear_projection(model, X.columns[:1]).estimate)


@pytest.mark.by_chance
def test_a_constant_ratio_is_a_larger_benefit_at_higher_risk(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.uniform(size=(12_000, 3)), rng.integers(2, size=12_000)
    y = rng.random(12_000) < (0.1 + 0.6 * X[:, 1]) / (1 + z)
    table = sitr.risk_table(sitr.SingleIndexEffect().fit(X, y, z), 3)
    risks = np.array([0.2, 0.4, 0.6])
    np.testing.assert_allclose(table.risk, np.c_[risks, risks / 2], atol=0.045)
    assert (np.abs(table.ratio.estimate - 0.5) < 4 * table.ratio.se).all()
    assert table.difference.pvalue < 1e-3
    assert pd.DataFrame(table.to_dict()).n.sum() == 12_000


@pytest.mark.by_chance
def test_importance_names_the_users_columns_and_not_what_is_only_prognostic(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["risk", "age"])
    X["site"], z = rng.choice(list("abcd"), 2000), rng.integers(2, size=2000)
    y = 3 * X.risk + z * (2 * (X.site == "c") + X.age / 2) + rng.normal(size=2000)
    found = sitr.importance(sitr.SingleIndexEffect().fit(X, y, z))
    assert found.covariates == ["site", "age", "risk"]
    np.testing.assert_allclose(found.share, [0.75, 0.25, 0], atol=0.15)


@pytest.mark.filterwarnings("ignore::sitr.exceptions.DataWarning")
@pytest.mark.parametrize("target", [None, "risk", "survival"])
@pytest.mark.parametrize("draw", range(3))
def test_an_arm_without_events_has_no_odds_ratio(target, draw):
    rng = np.random.default_rng(draw)
    X, z = rng.normal(size=(300, 2)), np.arange(300) % 2
    fails, leaves = rng.exponential(np.exp(X[:, 0] + 99 * z)), rng.uniform(0, 4, 300)
    if target is None:
        model = sitr.SingleIndexEffect().fit(X, fails < 1, z)
    else:
        model = sitr.SingleIndexEffect(horizon=1, target=target)
        model.fit(X, np.minimum(fails, leaves), z, event=fails < leaves)
    with pytest.warns(sitr.exceptions.DataWarning, match="an arm has no events"):
        found = sitr.average_effect(model, scale="odds_ratio")
    assert np.isnan([found.estimate, found.effect_pvalue, *found.conf_int()]).all()


@pytest.mark.parametrize("is_time", [False, True])
def test_a_group_in_which_an_arm_has_only_events_has_no_odds_ratio(is_time):
    rng = np.random.default_rng(0)
    X, z, group = rng.normal(size=(1200, 2)), rng.integers(2, size=1200), np.arange(1200) % 6 == 0
    event = (X[:, 0] + rng.normal(size=1200) > 0) | (group & (z == 1))
    if is_time:
        time = np.where(event, rng.uniform(0.1, 0.5, 1200), rng.uniform(0.6, 3, 1200))
        model = sitr.SingleIndexEffect(horizon=1, target="risk", higher_is_better=False)
        model.fit(X, time, z, event=event)
    else:
        model = sitr.SingleIndexEffect().fit(X, event, z)
    with pytest.warns(sitr.exceptions.DataWarning, match="or only events, there: True"):
        odds = sitr.average_effect(model, group, scale="odds_ratio")
    assert np.isnan(odds.estimate[:, 0]).tolist() == [False, True]
    assert np.isfinite(sitr.average_effect(model, group, scale="ratio").estimate).all()


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_ratio_of_risks_needs_an_event_in_each_arm_of_a_group(seed):
    rng, group = np.random.default_rng(seed), np.arange(1200) < 200
    X, z, lost = rng.normal(size=(1200, 2)), rng.integers(2, size=1200), rng.exponential(3, 1200)
    time = np.where(group & (z == 1), 50, rng.exponential(np.exp(X[:, 0] / 2)))
    model = sitr.SingleIndexEffect(horizon=1, target="risk", scale="ratio", higher_is_better=False)
    model.fit(X, np.minimum(time, lost), z, event=time < lost)
    with pytest.warns(sitr.exceptions.DataWarning, match="an arm has no event"):
        assert np.isnan(sitr.average_effect(model, group).estimate[:, 0]).tolist() == [False, True]


def test_a_weight_of_zero_hides_no_one_elses_missing_outcome(binary):
    _, X, y, arm = binary
    weights = np.arange(len(y)) != 200  # the first who has an outcome
    model = sitr.SingleIndexEffect(missing_outcomes="drop").fit(X, y, arm, sample_weight=weights)
    assert sitr.arm_table(model).missing.sum() == 200


def test_an_interaction_has_no_number_needed_to_treat(binary):
    bend = {"bend": {"A": 1, "B": -2, "C": 1}}
    assert sitr.average_effect(binary[0], contrasts=bend).number_needed_to_treat is None


def test_patients_who_are_alike_are_in_one_risk_group():
    rng = np.random.default_rng(0)
    x, z = 1.0 * (np.arange(2000) % 10 == 0), rng.integers(2, size=2000)
    model = sitr.SingleIndexEffect().fit(x[:, None], rng.random(2000) < 0.1 + x / 2, z)
    assert sitr.risk_table(model).n.tolist() == [1800, 200]


@pytest.mark.by_chance
def test_noise_is_not_likely_to_be_a_modifier(seed):
    rng = np.random.default_rng(seed)
    trials = ((*np.hsplit(rng.normal(size=(500, 3)), [2]), np.arange(500) % 2) for _ in range(5))
    models = (sitr.SingleIndexEffect().fit(X, y[:, 0], z) for X, y, z in trials)
    assert np.median([sitr.importance(model).chance for model in models]) < 0.4
