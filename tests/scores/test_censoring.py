"""A time to an event, beside Kaplan-Meier: in small trials, in groups, and as times are stored."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fits import rms
from statsmodels.duration.survfunc import SurvfuncRight

import sitr
from sitr.exceptions import DataWarning, ExtrapolationWarning

SURVIVAL = {"horizon": 12, "target": "survival"}
silent = pytest.mark.filterwarnings("error::sitr.exceptions.SitrWarning")


def trial(seed=0, n=1500, p=2):
    """Months, with means of 10 and 17. Follow-up ends at random within 30."""
    rng = np.random.default_rng(seed)
    X, arm = rng.normal(size=(n, p)), rng.integers(2, size=n)
    time, end = rng.exponential(10 + 7 * arm), rng.uniform(0, 30, n)
    return X, np.minimum(time, end), arm, time <= end


def fit(X, time, arm, event, **options):
    return sitr.SingleIndexEffect(**SURVIVAL | options).fit(X, time, arm, event=event)


def estimate(*data, **options):
    return sitr.average_effect(fit(*data, **options)).estimate[0]


def kaplan_meier(time, arm, event):
    """Return the difference in survival to 12, and Greenwood's standard error."""
    curves = [SurvfuncRight(time[arm == a], event[arm == a]) for a in (0, 1)]
    ends = [
        (c.surv_prob[c.surv_times <= 12][-1], c.surv_prob_se[c.surv_times <= 12][-1])
        for c in curves
    ]
    return ends[1][0] - ends[0][0], np.hypot(ends[0][1], ends[1][1])


@pytest.mark.by_chance
def test_a_covariate_that_says_nothing_leaves_kaplan_meier_and_greenwood(seed):
    X, *data = trial(seed, 400, 1)
    found, (expected, se) = sitr.average_effect(fit(1 * (X > 0), *data)), kaplan_meier(*data)
    assert found.estimate[0] == pytest.approx(expected, abs=se / 20)
    assert found.se[0] == pytest.approx(se, rel=0.02)


def test_thirty_covariates_of_noise_add_little_error():
    gaps = []
    for seed in range(15):
        X, *data = trial(seed, 150, 30)
        expected, se = kaplan_meier(*data)
        gaps.append((estimate(X, *data) - expected) / se)
    assert rms(gaps) < np.sqrt(1.1**2 - 1)  # Independent noise of that size would add 10%.


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore:censoring is heavy")
def test_a_covariate_that_predicts_only_censoring_adds_little_error(seed):
    gaps, rng = [], np.random.default_rng(seed)
    for _ in range(15):
        X, arm = rng.normal(size=(500, 2)), rng.integers(2, size=500)
        time, end = rng.exponential(20, 500), rng.exponential(15 * np.exp(1.3 * X[:, 0]))
        data = np.minimum(time, end), arm, time <= end
        expected, se = kaplan_meier(*data)
        gaps.append((estimate(X, *data) - expected) / se)
    assert rms(gaps) < np.sqrt(1.1**2 - 1)


def test_weights_alone_mend_a_bias_that_no_cox_model_of_the_event_sees():
    """The covariate's hazards cross, and only the treated are lost, by that covariate."""
    rng, n = np.random.default_rng(0), 30_000
    x, arm = rng.integers(2, size=n), rng.integers(2, size=n)
    time = np.where(rng.random(n) < 0.5, rng.uniform(0, 6, n) + 6 * x, 99)
    end = np.where(arm & x, rng.exponential(8, n), 20)
    data = np.minimum(time, end), arm, time <= end
    found = sitr.average_effect(fit(x[:, None], *data))
    assert abs(found.estimate[0]) < 3.5 * found.se[0] < kaplan_meier(*data)[0] / 2


def with_late_site(last):
    """A tenth of the patients, whom treatment harms, are followed for `last` months at most."""
    rng, n = np.random.default_rng(0), 4000
    X, arm, late = rng.normal(size=(n, 2)), rng.integers(2, size=n), rng.random(n) < 0.1
    time = rng.exponential(np.where(arm != late, 30, 12))
    end = np.where(late, rng.uniform(0, last, n), 30)
    return X, np.minimum(time, end), arm, time <= end, late


@pytest.mark.by_chance
def test_a_group_that_is_no_covariate_has_its_own_kaplan_meier(seed):
    X, time, arm, event, late = with_late_site(20)
    found = sitr.average_effect(fit(X, time, arm, event, random_state=seed), by=late)
    expected, se = kaplan_meier(time[late], arm[late], event[late])
    assert found.estimate[1, 0] == pytest.approx(expected, abs=se / 4)
    assert found.se[1, 0] == pytest.approx(se, rel=0.1)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_group_that_no_one_followed_to_the_horizon_has_no_estimate(scale):
    X, time, arm, event, late = with_late_site(3)
    with pytest.warns(DataWarning, match="heavy for some kinds of patient"):
        model = fit(np.c_[X, late], time, arm, event, scale=scale)
    with pytest.warns(DataWarning, match="followed to the horizon there: 1"):
        found = sitr.average_effect(model, by="x2")
    for figures in (found.estimate, found.se, *found.conf_int()):
        assert np.isnan(figures[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize("target", ["survival", "mean_time"])
def test_a_group_in_which_a_few_were_followed_and_none_failed_has_a_wide_interval(target):
    X, time, arm, event = trial()
    few = np.arange(len(time)) < 100
    reached = np.r_[np.flatnonzero(arm == 0)[:3], np.flatnonzero(arm == 1)[:3]]
    time, event = np.where(few, 0.5, time), event & ~few
    time[reached] = 20
    found = sitr.average_effect(fit(X, time, arm, event, target=target), by=few)
    # With no event among three, the exact one-sided 95% limit of an arm's risk is 0.63.
    # An event at any time in the 12 months takes 6 of them, on average.
    low, high = np.array(found.conf_int())[:, 1, 0] / (1 if target == "survival" else 6)
    assert low < -0.63
    assert high > 0.63


def test_a_few_patients_who_carry_the_variance_are_counted():
    """Of each arm's 200, all but four are lost early, and one of those four has an event."""
    row = np.arange(400) // 2
    time, event = np.where(row < 4, np.where(row == 0, 10, 20), 1 + row / 100), row == 0
    X = np.random.default_rng(0).normal(size=(400, 1))
    with pytest.warns(DataWarning) as said:
        fit(X, time, np.arange(400) % 2, event)
    assert any("5 of 400 patients carry" in str(each.message) for each in said)


def test_an_arm_without_events_has_a_difference():
    X, arm = trial(n=200)[0], np.arange(200) % 2
    time = np.where(arm, np.random.default_rng(1).exponential(10, 200), np.inf).clip(0, 12)
    with pytest.warns(DataWarning) as said:
        found = sitr.average_effect(fit(X, time, arm, time < 12, target="mean_time"))
    assert "arm 0 has no event" in str(said[0].message)
    assert found.estimate[0] == pytest.approx(time[arm == 1].mean() - 12, abs=found.se[0])


@pytest.mark.parametrize(
    ("stored", "horizon"),
    [(np.float32, 0.2), (np.float32, 0.7), (float, np.float32(0.7)), (np.float32, np.float32(0.2))],
)
@pytest.mark.parametrize("widened", [False, True])
def test_single_precision_means_the_decimal_that_it_prints(stored, horizon, widened):
    """In single precision 0.2 is a little more, and 0.7 a little less. Readers may widen them."""
    X, time, arm, event = trial()
    visit = np.ceil(time / 2)
    years = (visit / 10).astype(stored).astype(float if widened else stored)
    expected = estimate(X, visit, arm, event, horizon=round(10 * horizon))
    assert estimate(X, years, arm, event, horizon=horizon) == pytest.approx(expected, abs=1e-6)


@silent
@pytest.mark.parametrize(
    "horizon", [np.timedelta64(12, "D"), datetime.timedelta(12), pd.Timedelta(hours=288)], ids=repr
)
@pytest.mark.parametrize("kind", [np.array, pd.Series, pl.Series, np.ndarray.tolist])
def test_durations_are_times(horizon, kind):
    X, time, arm, event = trial(n=300)
    durations = np.ceil(time * 24).astype("m8[h]").astype("m8[us]")
    model = fit(X, kind(durations), arm, event, horizon=horizon, target="mean_time")
    expected = estimate(X, np.ceil(time * 24) / 24, arm, event, target="mean_time")
    assert sitr.average_effect(model).estimate[0] == pytest.approx(expected)
    assert "Times are in days" in str(model.summary())


def test_a_number_beside_a_duration_is_in_its_unit_and_says_so():
    X, time, arm, event = trial(n=300)
    time = np.ceil(time)
    expected = estimate(X, time, arm, event)
    with pytest.warns(DataWarning, match="y is a plain number.* in months"):
        assert estimate(X, time, arm, event, horizon=np.timedelta64(12, "M")) == expected
    with pytest.warns(DataWarning, match="horizon is a plain number.* in days"):
        assert estimate(X, time.astype("m8[D]"), arm, event) == expected
    with pytest.raises(ValueError, match="horizon must be a positive"):
        fit(X, time, arm, event, horizon=np.timedelta64("NaT"))


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_rule_whose_horizon_was_in_weeks_reads_durations_once_loaded(tmp_path):
    (X, time, arm, event), new = trial(n=300), trial(1, 300)
    model = fit(X, np.ceil(time).astype("m8[D]"), arm, event, horizon=np.timedelta64(2, "W"))
    model.save(tmp_path / "rule.json")
    rule, days = sitr.load(tmp_path / "rule.json"), np.ceil(new[1])
    found, expected = (
        sitr.validate(rule, new[0], y, new[2], event=new[3]).average.estimate
        for y in (days.astype("m8[D]"), days)
    )
    assert (rule.horizon, found) == (14, expected)


def test_survivors_who_were_recoded_as_events_at_the_horizon_still_survive():
    X, time, arm, event = trial()
    with pytest.warns(DataWarning, match="taken as survivors"):
        found = estimate(X, time.clip(0, 12), arm, event | (time >= 12))
    assert found == estimate(X, time, arm, event)


def test_cnsr_is_read_as_cdisc_codes_it_and_a_comparison_as_it_is():
    X, time, arm, event = trial(n=300)
    expected = estimate(X, time, arm, event)
    cnsr = pd.Series(~event * (1 + np.arange(300) % 3), name="CNSR")  # with three reasons
    for coded in (cnsr, cnsr.clip(0, 1), cnsr.to_frame()):
        with pytest.warns(DataWarning, match="as CDISC codes CNSR"):
            assert estimate(X, time, arm, coded) == expected
    with warnings.catch_warnings(action="error"):
        assert estimate(X, time, arm, cnsr == 0) == expected
        assert estimate(X, time, arm, (cnsr == 0).astype(object)) == expected
    with pytest.warns(DataWarning, match="read as any other"):
        assert (
            estimate(X, time, arm, cnsr.map(lambda reason: "no" if reason else "yes")) == expected
        )


@silent
@pytest.mark.parametrize("first", [0, 1])
def test_each_sample_has_its_own_coding_of_events(first):
    *old, event = trial(n=600)
    model, (*new, new_event) = fit(*old, first + event), trial(1, 600)
    scores = [model.score(*new, event=coded) for coded in (new_event, 1 * new_event, 1 + new_event)]
    assert scores == [scores[0]] * 3


@pytest.mark.parametrize("target", ["survival", "mean_time"])
def test_a_second_sample_in_another_unit_is_noticed(target, tmp_path):
    model, (X, time, arm, event) = fit(*trial(), target=target), trial(1)
    model.save(tmp_path / "rule.json")
    for rule in (model, sitr.load(tmp_path / "rule.json")):
        with warnings.catch_warnings(action="ignore"):
            same, days = (sitr.validate(rule, X, time * unit, arm, event=event) for unit in (1, 30))
        assert ["same unit" in " ".join(each.notes) for each in (same, days)] == [False, True]
    with pytest.warns(ExtrapolationWarning, match="same unit"):
        model.score(X, time * 30, arm, event=event)
