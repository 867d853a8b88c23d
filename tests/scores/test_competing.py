"""Competing events. Expected values are statsmodels' cumulative incidence, or the truth."""

import numpy as np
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
    reloaded,
)
from partitioned import NAMES
from statsmodels.duration.survfunc import CumIncidenceRight

import sitr

RISK, ENDS = {"horizon": 1, "target": "risk"}, {"event": "event", "competing": "other"}


def trial(n=1500, seed=0, slope=0.0, digits=9):
    """Treatment triples the other event's hazard. With a slope, all three hazards follow a."""
    frame, rng = patients(n, seed)
    hazards = np.exp(slope * np.c_[frame.a, frame.a, -frame.a]) * [0.5, 0.6, 0.3]
    hazards[:, 2] *= 3**frame.arm
    times = rng.exponential(1 / hazards)
    status = times.argmin(axis=1)
    y = times.min(axis=1).round(digits)
    return frame.assign(y=y, status=status, event=status == 1, other=status == 2)


def incidence(frame):
    """Return each arm's risk by a time of 1, and its mean time without the event."""
    with np.errstate(all="ignore"):  # Its last standard error divides by 0.
        curves = [CumIncidenceRight(own.y, own.status) for _, own in frame.groupby("arm")]
    steps = [(np.diff(c.cinc[0], prepend=0) * (c.times <= 1), c.times) for c in curves]
    return np.array([[rise.sum(), 1 - rise @ (1 - times)] for rise, times in steps]).T


@pytest.mark.parametrize("digits", [9, 1])
@pytest.mark.parametrize("target", ["risk", "survival", "mean_time"])
def test_without_useful_covariates_it_is_aalen_and_johansens(target, digits):
    risk, time = np.diff(incidence(frame := trial(digits=digits)))[:, 0]
    average = sitr.average_effect(fit(frame, RISK | {"target": target}, **ENDS))
    expected = {"risk": risk, "survival": -risk, "mean_time": time}[target]
    assert average.estimate[0] == pytest.approx(expected, abs=average.se[0] / 2)
    assert average.se[0] < 0.032


@pytest.mark.parametrize("estimator", BOTH)
def test_censoring_may_follow_a_covariate_that_bears_on_both_events(estimator):
    a = np.random.default_rng([1]).normal(size=400_000)
    own, other = 0.6 * np.exp(0.7 * a), 0.3 * np.exp(-0.7 * a) * [[1], [3]]
    control, treated = np.mean(own / (own + other) * -np.expm1(-own - other), axis=1)
    frame = trial(5000, slope=0.7)
    model = fit(frame, RISK, estimator, **ENDS)
    assert_near(sitr.average_effect(model), treated - control, 0.02)
    assert model.expected_outcome(frame[NAMES]).mean(0) == pytest.approx(
        [control, treated], abs=0.05
    )


def test_a_risk_ratio():
    control, treated = incidence(frame := trial())[0]
    average = sitr.average_effect(fit(frame, RISK | {"scale": "ratio"}, **ENDS))
    assert average.estimate[0] == pytest.approx(treated / control, abs=average.se[0] / 2)


def test_partitions_agree_with_memory():
    frame = trial(32_000, slope=0.3)
    assert_agree(model := fit_sampled(frame, RISK, **ENDS), fit(frame, RISK, **ENDS))
    assert f"{np.sum(frame.other & (frame.y <= 1) & (frame.arm == 1)):,} (" in str(model.summary())


def test_a_saved_rule_needs_the_competing_event_too(tmp_path):
    rule, new = reloaded(fit(trial(400), RISK, **ENDS), tmp_path), trial(seed=2)
    average = sitr.validate(rule, **given(new, ENDS)).average
    assert average.estimate[0] == pytest.approx(
        np.diff(incidence(new)[0])[0], abs=average.se[0] / 2
    )
    with pytest.raises(ValueError, match="need competing"):
        sitr.validate(rule, **given(new, {"event": "event"}))


@pytest.mark.by_chance
def test_the_plot_is_of_the_cumulative_incidence(seed):
    ax = sitr.plot.survival(fit(frame := trial(seed=seed), RISK, **ENDS))[0]
    assert ax.get_ylabel() == "cumulative incidence"
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(incidence(frame)[0])


def test_the_command_takes_labels_of_one_column(tmp_path, capsys):
    frame, flags = trial(400), "--observed status --horizon 1 --target risk --competing 2"
    found = command(frame, tmp_path, capsys, f"{flags} --event 1")
    assert sum(found["competing"]) == np.sum(frame.other & (frame.y <= 1))
    assert "--event for" in command(frame, tmp_path, capsys, flags)
    assert "both name 2" in command(frame, tmp_path, capsys, f"{flags} --event 2")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"event": "event", "competing": "event"}, "not of the event itself"),
        ({"event": "event", "competing": "status"}, "competing must be 1 or 0"),
        ({"competing": "other"}, "competing needs event"),
    ],
)
def test_events_that_contradict_each_other_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        fit(trial(200), RISK, **columns)
