"""Times to an event."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import rms
from matplotlib.figure import Figure
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import sitr
from sitr.exceptions import DataWarning
from sitr.nuisance._cox import Features, Risks
from sitr.trial._follow_up import FollowUp


def hazard(X, arm):
    return np.exp(X[:, 0] - 0.8 * (arm == 1) * X[:, 1] - 0.3 * (arm > 0))


def target_of(rate, target):
    return np.exp(-rate) if target == "survival" else -np.expm1(-rate) / rate


@cache
def trial(n=3000, arms=2, seed=0):
    """Those at high risk drop out most, and more so if treated."""
    rng = np.random.default_rng(seed)
    X, arm = rng.normal(size=(n, 3)).clip(-2, 2), rng.integers(arms, size=n)
    time = rng.exponential(1 / hazard(X, arm))
    leaves = rng.exponential(np.exp(1.2 - 0.7 * X[:, 0] - 0.8 * (arm > 0)))
    return X, np.minimum(time, leaves), arm, time <= leaves


def fit(X, time, arm, event, estimator=sitr.SingleIndexEffect, horizon=1, **options):
    return estimator(horizon=horizon, **options).fit(X, time, arm, event=event)


@pytest.mark.parametrize(
    ("target", "scale", "arms"),
    [("mean_time", "difference", 2), ("survival", "difference", 3), ("survival", "ratio", 2)],
)
def test_censoring_that_follows_risk_and_arm_leaves_no_bias(target, scale, arms):
    X, *_ = data = trial(30_000, arms)
    model = fit(*data, target=target, scale=scale)
    truth = np.column_stack([target_of(hazard(X, np.full(len(X), a)), target) for a in range(arms)])
    means, average = truth.mean(axis=0), sitr.average_effect(model)
    expected = means[1:] / means[0] if scale == "ratio" else means[1:] - means[0]
    assert (np.abs(average.estimate - expected) < 3.5 * average.se).all()
    outcomes = model.expected_outcome(X)
    error = np.sqrt(arms / len(X)) * (0.6 if target == "survival" else 0.4)  # of one arm's mean
    np.testing.assert_allclose(outcomes.mean(axis=0), means, atol=4 * error)
    # No one index gives these ratios: over trials, that leaves 0.057, with a spread of 0.003.
    assert rms(outcomes - truth) < (0.057 + 3.5 * 0.003 if scale == "ratio" else 0.06)
    assert 0 <= outcomes.min() < outcomes.max() <= 1


def test_a_ratio_survives_a_tail_whose_imputed_outcomes_are_negative():
    data = trial(30_000, 2, np.random.SeedSequence(0, spawn_key=[4]))
    assert np.isfinite(fit(*data, target="survival", scale="ratio").effect(data[0])).all()


@pytest.mark.parametrize("target", ["mean_time", "survival"])
def test_tied_times_give_kaplan_and_meiers_means(target):
    rng, n = np.random.default_rng(1), 20_000
    X, arm = rng.normal(size=(n, 1)), rng.integers(2, size=n)
    time, leaves = rng.poisson(2 + arm), rng.poisson(4 - arm)
    time, event, means = np.minimum(time, leaves), time <= leaves, []
    for own in (arm == 0, arm == 1):
        curve = SurvfuncRight(time[own], event[own]).surv_prob  # at 0, 1, 2, ...
        means.append(curve[3] if target == "survival" else curve[:3].sum())
    average = sitr.average_effect(fit(X, time, arm, event, horizon=3, target=target))
    assert average.estimate == pytest.approx(means[1] - means[0], abs=0.3 * average.se[0])


@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
def test_without_censoring_it_is_the_fit_of_the_cut_time(estimator):
    X, time, arm, _ = trial(1000)
    model = fit(X, time, arm, time < 1.5, estimator, target="survival")
    plain = estimator().fit(X, 1 * (time > 1), arm)
    np.testing.assert_array_equal(model.effect(X), plain.effect(X))
    assert sitr.average_effect(model).estimate == sitr.average_effect(plain).estimate
    # Only a time is known to have bounds, so only there is a constant ratio a candidate.
    model = fit(X, time, arm, time < 1.5, estimator)
    plain = estimator().fit(X, time.clip(0, 1), arm)
    average, expected = sitr.average_effect(model), sitr.average_effect(plain)
    assert np.std(model.effect(X) - plain.effect(X)) < expected.se / 2
    np.testing.assert_allclose(average.conf_int(), expected.conf_int(), atol=expected.se[0] / 20)


def test_every_coding_of_the_event_gives_one_fit_and_is_named():
    X, time, arm, event = trial(600)
    expected = fit(X, time, arm, event).effect(X)
    structured = np.rec.fromarrays([event, time], names="status,days").view(np.ndarray)
    for y, own, label in [
        (time, 1.0 * event, "event is 1"),
        (time, pd.Series(1 + event, name="status"), "status is 2"),
        (time, np.where(event, "Yes", "No"), "event is Yes"),
        (structured, None, "status is True"),
    ]:
        model = fit(X, y, arm, own)
        np.testing.assert_array_equal(model.effect(X), expected)
        assert f" {label}. To the horizon" in str(model.summary())
    counts = [np.sum((arm == 1) & (time < 1) & (event == own)) for own in (True, False)]
    (row,) = (line for line in str(model.summary()).splitlines() if line.startswith("  arm 1 "))
    assert [int(word) for word in row.split()[3:6:2]] == counts


def test_a_rule_is_scored_and_saved_with_its_horizon(tmp_path):
    X, time, arm, event = trial()
    model = fit(X, time, arm, event)
    value = target_of(hazard(X, model.recommend(X)), "mean_time").mean()
    error = sitr.policy_value(model).se
    assert model.score(X, time, arm, event=event) == pytest.approx(value, abs=3.5 * error)
    with pytest.raises(ValueError, match="need event"):
        model.score(X, time, arm)
    model.save(tmp_path / "rule.json")
    rule = sitr.load(tmp_path / "rule.json")
    assert (rule.horizon, '"version": 4' in (tmp_path / "rule.json").read_text()) == (1, True)
    np.testing.assert_array_equal(rule.expected_outcome(X), model.expected_outcome(X))


def test_weights_reach_the_models_of_censoring():
    """Patients with a high x0, who have the most events and losses, are sampled the least."""
    X, time, arm, event = trial(30_000)
    chance = np.where(X[:, 0] > 0, 0.3, 1)
    kept = np.random.default_rng(2).random(len(X)) < chance
    model = sitr.SingleIndexEffect(horizon=1)
    model.fit(X[kept], time[kept], arm[kept], event=event[kept], sample_weight=1 / chance[kept])
    value = sitr.policy_value(model)
    truth = target_of(hazard(X, model.recommend(X)), "mean_time").mean()
    assert abs(value.estimate - truth) < 3.5 * value.se


@pytest.mark.parametrize("cause", ["site", "threshold", "product"])
def test_censoring_may_follow_strata_steps_and_products(cause):
    rng, n = np.random.default_rng(4), 12_000
    X, arm, site = rng.normal(size=(n, 5)), rng.integers(2, size=n), rng.integers(10, size=n)
    risk = {"site": site / 4 - 1, "threshold": 2 * (X[:, 0] > 0.5), "product": X[:, 0] * X[:, 1]}
    time, leaves = rng.exponential(np.exp(-np.outer([1, 0], risk[cause].clip(-2, 2))) * [[1], [2]])
    leaves = np.where(arm == 1, leaves * np.exp(-risk[cause].clip(-2, 2)) / 2, np.inf)
    model = sitr.SingleIndexEffect(horizon=1)
    model.fit(X, np.minimum(time, leaves), arm, event=time < leaves, strata=site)
    average = sitr.average_effect(model)
    assert abs(average.estimate[0]) < 3.5 * average.se[0]


def test_new_patients_keep_the_models_coding_of_events():
    X, time, arm, event = trial(600)
    model, past = fit(X, time, arm, 1 + event), time > 1
    assert model.score(X[past], time[past], arm[past], event=np.ones(past.sum())) == pytest.approx(
        1, abs=0.1
    )


def test_kaplan_meier_is_statsmodels():
    _, time, _, event = trial(600)
    time, weights = time.round(1), 1.0 + np.arange(600) % 3
    theirs = SurvfuncRight(time, event, freq_weights=weights)
    ours = FollowUp(time, event, "").kaplan_meier(weights)
    np.testing.assert_allclose(ours.after(theirs.surv_times), theirs.surv_prob, atol=1e-12)


def test_the_cox_model_is_close_to_statsmodels():
    X, time, arm, event = trial()
    features, risks = (
        Features(fit(X, time, arm, event)._fitted.rows),
        Risks.of(arm, time, event),
    )
    features.screen([risks])
    columns = np.c_[X[:, :2], arm * X[:, 1]]
    theirs = columns @ PHReg(time, columns, event, strata=arm).fit().params
    predict = features.predictor(np.array([features.fit([risks], np.arange(len(X)))]))
    apart = predict(features.trial, np.zeros(len(X), int), np.ones(1))[0] - theirs
    assert max(apart[arm == a].std() for a in (0, 1)) < 0.15 * theirs.std()


def test_curves_are_drawn_for_each_group_of_the_rule():
    panels = sitr.plot.survival(fit(*trial()), figure=Figure())
    assert [ax.get_title().partition(" (")[0] for ax in panels] == [
        "the rule picks 0",
        "the rule picks 1",
    ]
    ends = np.array([[line.get_ydata()[-1] for line in ax.lines] for ax in panels])
    assert ends.argmax(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": lambda t, a: t - 0.01}, "times that are 0 or more"),
        ({"event": lambda e, a: e * (1 + a)}, "two values.*it has 3"),
        ({"event": lambda e, a: np.where(e, "dead", "alive")}, "cannot be told"),
        ({"event": lambda e, a: np.where(a, e, np.nan)}, "event must have a value in every row"),
        ({"event": lambda e, a: e & False}, "arm 0 has no event"),
        ({"event": lambda e, a: None}, "need event"),
        ({"horizon": lambda h, a: -1}, "horizon must be a positive"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    X, time, arm, event = trial(600)
    given = {"time": time, "event": event, "horizon": 1}
    given |= {name: alter(given[name], arm) for name, alter in change.items()}
    with pytest.raises(ValueError, match=message):
        fit(X, arm=arm, **given)


@pytest.mark.filterwarnings("error::sitr.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("horizon", "message"), [(None, "needs a horizon"), (1.5, "beyond the follow-up")]
)
def test_a_refused_horizon_comes_with_one_that_works(horizon, message):
    X, time, arm, event = trial(600)
    data = X, time.clip(0, 1.234), arm, event & (time < 1.234)
    with pytest.raises(ValueError, match=rf"{message}.*horizon=1\.2, or less"):
        fit(*data, horizon=horizon)
    assert fit(*data, horizon=1.2).horizon == 1.2


def test_heavy_censoring_warns():
    rng = np.random.default_rng(3)
    time, leaves = rng.exponential(3, 1000), rng.exponential(0.45, 1000)
    with pytest.warns(DataWarning, match="censoring is heavy.*noisy"):
        fit(
            rng.normal(size=(1000, 2)), np.minimum(time, leaves), np.arange(1000) % 2, time < leaves
        )
