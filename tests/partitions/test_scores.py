"""Every score and both estimators, on partitions, beside the textbook's estimates of all rows."""

import numpy as np
import pytest
from partitioned import NAMES, N, as_table, fit, make_frame, with_times
from statsmodels.duration.survfunc import SurvfuncRight

import sitr
from sitr.exceptions import DataWarning

pytestmark = pytest.mark.usefixtures("one_thread")
HORIZON = 1.5
CONSTANT, CLEAR = make_frame(lambda t: 0.3 + 0 * t), make_frame(lambda t: t)


def kaplan_meier(frame, target):
    """Return the difference between the arms, and Greenwood's standard error."""
    estimates, variance = [], 0
    for _, arm in frame.groupby("arm"):
        curve = SurvfuncRight(arm.y, arm.event)
        early = curve.surv_times <= HORIZON
        times, survival = curve.surv_times[early], curve.surv_prob[early]
        later = (survival * np.diff(times, append=HORIZON))[::-1].cumsum()[::-1]
        at_stake = survival[-1] if target == "survival" else later
        estimates.append(survival[-1] if target == "survival" else times[0] + later[0])
        events, at_risk = curve.n_events[early], curve.n_risk[early]
        variance += np.sum(at_stake**2 * events / (at_risk * (at_risk - events)))
    return estimates[1] - estimates[0], np.sqrt(variance)


@pytest.mark.parametrize("target", ["mean_time", "survival"])
def test_times_give_the_kaplan_meier_estimate_of_all_rows(target):
    frame = with_times(CONSTANT.assign(c=0.0), 0).sort_values(["event", "y"])
    frame["b"] = frame.b > 0
    coded = frame.assign(event=frame.event + 1)  # as R has it. Most partitions hold one value.
    model = sitr.SingleIndexEffect(horizon=HORIZON, target=target)
    fit(as_table(coded, 5), ["a", "b"], model, event="event")
    assert model._fitted.held.n < N / 2
    average, groups = sitr.average_effect(model), sitr.average_effect(model, by="b")
    ours = np.r_[average.estimate, groups.estimate.ravel()], np.r_[average.se, groups.se.ravel()]
    each = frame, frame[~frame.b], frame[frame.b]
    expected, errors = np.transpose([kaplan_meier(some, target) for some in each])
    assert (np.abs(ours[0] - expected) < errors / 5).all()
    np.testing.assert_allclose(ours[1], errors, rtol=0.03)
    early = frame[(frame.y < HORIZON) & (frame.arm == 1)]
    summary = str(model.summary())
    assert "An event is where event is 2." in summary
    assert f"{early.event.sum():,} (" in summary
    assert f"{(~early.event).sum():,} (" in summary


def test_censoring_that_follows_a_covariate_is_allowed_for():
    frame = with_times(CONSTANT, 0.7)
    model = fit(as_table(frame), model=sitr.MultiIndexEffect(horizon=HORIZON), event="event")
    means = np.exp(frame.c.to_numpy()[:, None] + [0, 0.3])
    truth = np.diff(np.mean(means * -np.expm1(-HORIZON / means), axis=0))
    average = sitr.average_effect(model)
    assert abs(average.estimate - truth) < 3.5 * average.se
    level = model.expected_outcome(frame[NAMES]).mean(axis=0)  # Kaplan-Meier's is 0.07 too high.
    np.testing.assert_allclose(level, np.mean(means * -np.expm1(-HORIZON / means), 0), atol=0.025)


@pytest.mark.filterwarnings("ignore:censoring is heavy")
def test_what_the_events_mean_is_decided_by_all_rows():
    frame = with_times(CLEAR, 0).assign(y=lambda own: np.ceil(own.y).clip(None, 2))
    frame["event"] |= frame.y == 2
    table, model = as_table(frame), sitr.SingleIndexEffect(horizon=2, target="survival")
    with pytest.warns(DataWarning, match=f"all {np.sum(frame.y == 2):,} that reach it"):
        fit(table, model=model, event="event")
    with pytest.raises(ValueError, match=r"event must have two values.*it has 3"):
        fit(as_table(frame.assign(event=np.arange(N) * 3 // N)), model=model, event="event")
    with pytest.raises(ValueError, match=r"beyond the follow-up of arm 0, which ends at 1\.2"):
        fit(as_table(frame.assign(y=frame.y * 0.6, event=frame.a > 1)), model=model, event="event")
    with pytest.raises(ValueError, match="horizon and target are for a time to an event"):
        fit(table, model=model)


def test_a_rate_ratio_is_events_over_exposure():
    rng, frame = np.random.default_rng(1), CONSTANT.copy()
    frame["years"] = rng.gamma(2, size=N) * (1 + frame.arm)
    frame["y"] = rng.poisson(frame.years * np.exp(frame.arm * frame.effect) / 4)
    model = sitr.SingleIndexEffect(scale="ratio")
    fit(as_table(frame.sort_values("years"), 4), model=model, exposure="years")
    average, totals = sitr.average_effect(model), frame.groupby("arm")[["y", "years"]].sum()
    rates = totals.y / totals.years
    error = rates[1] / rates[0] * np.sqrt(np.sum(1 / totals.y))
    assert average.estimate == pytest.approx(rates[1] / rates[0], abs=error / 5)
    assert average.se == pytest.approx(error, rel=0.03)


def test_a_sum_of_terms_is_found():
    frame = make_frame()
    frame["effect"] = 0.4 * (frame.a > 0.5) + 0.3 * np.abs(frame.b)
    frame["y"] = frame.c + frame.arm * frame.effect + np.random.default_rng(2).normal(size=N)
    model = fit(as_table(frame), model=sitr.MultiIndexEffect())
    assert model.form_ == "additive"
    assert sorted(term.covariates for term in model.terms_[:2]) == [["a"], ["b"]]
    assert np.std(model.effect(frame[NAMES]) - frame.effect) < frame.effect.std() / 4


def test_a_papers_tables_are_of_all_rows_and_not_of_the_sample():
    frame = CLEAR.assign(y=1.0 * (CLEAR.y > CLEAR.y.quantile(0.7))).sort_values("y")
    model = fit(as_table(frame, 5), NAMES, sitr.MultiIndexEffect())
    assert model._fitted.held.n < N / 2
    arms, by_arm = sitr.arm_table(model), frame.groupby("arm").y
    assert (arms.n.tolist(), arms.events.tolist()) == (list(by_arm.size()), list(by_arm.sum()))
    np.testing.assert_allclose(arms.unadjusted, by_arm.mean())
    whole = sitr.MultiIndexEffect().fit(frame[NAMES], frame.y, frame.arm)
    for ask in (
        sitr.linear_projection,
        lambda fitted: sitr.average_effect(fitted, scale="odds_ratio"),
        lambda fitted: sitr.risk_table(fitted).difference,
    ):
        ours, theirs = ask(model), ask(whole)
        assert (np.abs(ours.estimate - theirs.estimate) < 1.5 * theirs.se).all()
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.1)
    assert sitr.risk_table(model).n.sum() == N
