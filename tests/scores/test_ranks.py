"""Ranks. Expected values are scipy's Mann-Whitney and Brunner-Munzel tests, or the truth."""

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
    reloaded,
)
from partitioned import NAMES
from scipy import stats
from scipy.special import expit, ndtr

import sitr

RANK = {"scale": "rank"}
GRADES = ["poor", "fair", "good", "excellent"]
HIGHER = ndtr(1 / 2) - 1 / 2  # for a shift of 1, where the variance is 2


def heavy(n=2000, seed=0, slope=0):
    frame, rng = patients(n, seed)
    latent = frame.b + frame.arm * (1 + slope * frame.a) + rng.normal(size=n)
    return frame.assign(y=np.exp(4 * latent), grade=np.digitize(latent, [-1, 0.5, 2]))


@pytest.mark.parametrize(
    ("shift", "spread", "digits"), [(0.3, 1, 9), (0, 8, 9), (3, 1, 9), (1, 1, 0)]
)
def test_without_useful_covariates_it_is_mann_and_whitneys(shift, spread, digits):
    frame, rng = patients(800, 1)
    y = rng.normal(shift * frame.arm, spread**frame.arm).round(digits)
    arms, average = (
        (y[frame.arm == 1], y[frame.arm == 0]),
        sitr.average_effect(fit(frame.assign(y=y), RANK)),
    )
    plain = stats.mannwhitneyu(*arms).statistic / len(arms[0]) / len(arms[1]) - 1 / 2
    se = abs(plain / stats.brunnermunzel(*arms).statistic)
    assert average.estimate[0] == pytest.approx(plain, abs=se / 2)
    assert average.se[0] == pytest.approx(se, rel=0.07)


@pytest.mark.parametrize("estimator", BOTH)
def test_only_the_order_of_the_outcomes_matters(estimator):
    frame = heavy(slope=1)
    model, logged = (
        fit(each, RANK, estimator) for each in (frame, frame.assign(y=np.log(frame.y)))
    )
    np.testing.assert_array_equal(effect := model.effect(frame[NAMES]), logged.effect(frame[NAMES]))
    assert np.corrcoef(effect, frame.a)[0, 1] > 0.85
    assert (
        0
        < model.expected_outcome(frame[NAMES]).min()
        < model.expected_outcome(frame[NAMES]).max()
        < 1
    )


def test_grades_are_read_in_their_own_order():
    frame = heavy(400)
    expected = sitr.average_effect(fit(frame.assign(y=frame.grade), RANK)).estimate
    ordered = pd.Categorical.from_codes(frame.grade, GRADES, ordered=True)
    numbered = np.array(["8_poor", "9. fair", "10 - good", "11: best"])[frame.grade]
    for y in (ordered, numbered):
        assert sitr.average_effect(fit(frame.assign(y=y), RANK)).estimate == expected
    times = np.array(["2 weeks", "3 weeks", "6 months", "1 year"])[frame.grade]
    for y in (ordered.as_unordered(), np.array(GRADES)[frame.grade], times):
        with pytest.raises(TypeError, match="order cannot be told"):
            fit(frame.assign(y=y), RANK)


def test_ranks_are_of_the_population_whoever_is_seen_or_treated():
    frame, rng = heavy(6000), np.random.default_rng(2)
    lost = frame.y.mask(rng.random(6000) < expit(-1 + 1.5 * frame.b * frame.arm))
    model = fit(frame.assign(y=lost), RANK | {"missing_outcomes": "weight"})
    assert_near(sitr.average_effect(model), HIGHER, 0.012)
    frame["arm"] = 1 * (rng.random(6000) < expit(frame.b))
    frame["y"] = np.exp(frame.b + frame.arm + rng.normal(size=6000))
    assert_near(sitr.average_effect(fit(frame, RANK, propensity="estimate")), HIGHER, 0.012)


def test_with_several_arms_it_is_the_difference_in_mean_ranks():
    frame, rng = patients(900, 3, arms=3)
    frame["y"] = frame.arm + rng.standard_cauchy(900)
    means = (frame.y.rank() / 900).groupby(frame.arm).mean().to_numpy()
    average = sitr.average_effect(fit(frame, RANK))
    assert average.estimate == pytest.approx(means[1:] - means[0], abs=average.se.min() / 2)


def test_outcomes_that_are_missing_at_random_leave_mann_and_whitneys_error():
    frame, rng = patients(2000, 5)
    y = (frame.arm + rng.normal(size=2000)).mask(rng.random(2000) < 0.1 + 0.5 * frame.arm)
    average = sitr.average_effect(fit(frame.assign(y=y), RANK | {"missing_outcomes": "weight"}))
    test = stats.brunnermunzel(y[frame.arm == 0].dropna(), y[frame.arm == 1].dropna())
    assert average.estimate[0] / average.se[0] == pytest.approx(test.statistic, rel=0.1)


@pytest.mark.parametrize("graded", [False, True])
def test_partitions_agree_with_memory(graded):
    frame = heavy(32_000)
    if graded:  # Their order is not that of their labels.
        frame["y"] = pd.Categorical.from_codes(frame.grade, [3, 2, 1, 0], ordered=True)
    assert_agree(fit_sampled(frame, RANK), fit(frame, RANK))


def test_a_saved_rule_is_validated_on_the_new_trials_own_ranks(tmp_path):
    rule, new = reloaded(fit(heavy(400), RANK), tmp_path), heavy(seed=4)
    assert rule.scale == "rank"
    assert_near(sitr.validate(rule, **given(new.assign(y=1000 * new.y), {})).average, HIGHER, 0.012)


def test_the_command_takes_the_order_of_text(tmp_path, capsys):
    frame = heavy(400)
    expected = command(frame.assign(y=frame.grade), tmp_path, capsys, "--rank")
    text = frame.assign(y=np.array(GRADES)[frame.grade])
    assert command(text, tmp_path, capsys, f"--rank --order {','.join(GRADES)}") == expected
    assert "with --order" in command(text, tmp_path, capsys, "--rank")
    assert "lacks 'excellent'" in command(text, tmp_path, capsys, "--rank --order poor,fair,good")


def test_censored_times_have_no_ranks():
    with pytest.raises(ValueError, match="censored times cannot be put in order"):
        fit(heavy(100).assign(event=True), RANK | {"horizon": 1}, event="event")
