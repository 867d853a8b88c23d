"""Complete cases, earlier visits and the tipping point. Expected values are by hand, or true."""

import numpy as np
import pytest
from complications import (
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
from scipy.optimize import brentq
from scipy.special import expit

import sitr

WEIGHT, DROP, VISITS = {"missing_outcomes": "weight"}, {"missing_outcomes": "drop"}, ["v1", "v2"]


def visits(n=4000, seed=0):
    """The effect is 1. Treated patients who do badly leave, so complete cases give about 1.5."""
    frame, rng = patients(n, seed)
    change = rng.normal(size=(3, n)).cumsum(axis=0)
    y = change + frame.a.to_numpy() + np.outer([0, 0, 1], frame.arm)
    y[1:][(rng.random((2, n)) < expit(-1.5 - frame.arm.to_numpy() * change[:2])).cumsum(0) > 0] = (
        np.nan
    )
    return frame.assign(v1=y[0], v2=y[1], y=y[2])


def test_earlier_visits_take_out_the_bias_of_dropout():
    frame = visits()
    assert sitr.average_effect(fit(frame, WEIGHT)).estimate[0] > 1.25
    model = fit(frame, WEIGHT, earlier=VISITS)
    assert_near(sitr.average_effect(model), 1, 0.11)
    assert_near(sitr.average_effect(model, "a"), 1, 0.3)
    assert "earlier visits" in " ".join(str(model.summary()).split())


def test_a_visit_may_be_missed_by_one_who_comes_back():
    frame = visits()
    frame.loc[::10, "v1"], frame["never"] = np.nan, np.nan
    model = fit(frame, WEIGHT, earlier=["v1", "never", "v2"])
    assert sitr.average_effect(model).estimate[0] == pytest.approx(1, abs=0.35)


def test_partitions_agree_with_memory():
    frame = visits(40_000)
    whole = fit(frame, WEIGHT, earlier=VISITS)
    assert_agree(model := fit_sampled(frame, WEIGHT, earlier=VISITS), whole)
    assert sitr.tipping_point(model).shift == pytest.approx(
        sitr.tipping_point(whole).shift, rel=0.1
    )


def test_dropping_is_the_fit_to_the_complete_cases(tmp_path):
    frame = visits(600).assign(site=lambda f: (f.b > 0) + 0 * f.y)
    frame["arm"] = frame.arm.mask(frame.y.isna() & (frame.c > 0))  # They may lack the rest too.
    model, complete = fit(frame, DROP, strata="site"), fit(frame.dropna(), strata="site")
    np.testing.assert_array_equal(model.effect(frame[NAMES]), complete.effect(frame[NAMES]))
    np.testing.assert_array_equal(np.isnan(sitr.effect_scores(model)[:, 0]), frame.y.isna())
    assert f"for lack of an outcome: {frame.y.isna().sum()} " in str(model.summary())
    new = visits(600, seed=1)
    assert sitr.validate(reloaded(model, tmp_path), **given(new, {})).n == new.y.count()


def test_a_time_that_is_dropped_may_lack_its_event():
    frame = visits(600).assign(y=lambda f: f.y.abs(), event=lambda f: (f.b > -1) + 0 * f.y)
    options = {"horizon": 1}
    dropped, complete = (
        sitr.average_effect(fit(own, options | DROP, event="event"))
        for own in (frame, frame.dropna())
    )
    assert dropped.estimate == complete.estimate


def test_partitions_drop_the_same_patients():
    frame = visits(50_000).sort_values("y")
    assert_agree(model := fit_sampled(frame, DROP), fit(frame.dropna()))
    assert f"outcome: {frame.y.isna().sum():,} " in str(model.summary())


@pytest.mark.parametrize(("scale", "level"), [("difference", 0.95), ("ratio", 0.8)])
def test_the_tipping_point_is_where_a_t_test_of_the_shifted_outcomes_would_tip(scale, level):
    frame, rng = patients(3000, 1)
    lost = rng.random(3000) < 0.1 + 0.2 * frame.arm
    frame["y"] = (8 + frame.arm / 2 + rng.normal(size=3000)).mask(lost)
    arms, shares = frame.groupby("arm").y, lost.groupby(frame.arm).mean()

    def lower(shift, arm):
        variance = (
            np.sum(arms.sem() ** 2) + shift**2 * shares[arm] * (1 - shares[arm]) / arms.size()[arm]
        )
        moved = arms.mean().diff()[1] - abs(shift) * shares[arm]
        return moved - {0.95: 1.96, 0.8: 1.28}[level] * np.sqrt(variance)

    found = sitr.tipping_point(fit(frame, WEIGHT | {"scale": scale}), level)
    assert found.shift[0] == pytest.approx(brentq(lower, -9, 0, (1,)), rel=0.07)
    assert found.control_shift[0] == pytest.approx(brentq(lower, 0, 19, (0,)), rel=0.07)


def test_a_tipping_point_is_0_without_a_finding_and_infinite_without_a_missing_outcome():
    frame = patients(900, 2)[0].assign(arm=np.arange(900) % 3)
    y = np.repeat(np.random.default_rng(2).normal(size=300), 3) + (frame.arm == 2)
    found = sitr.tipping_point(fit(frame.assign(y=y.mask(frame.index % 90 < 2)), WEIGHT))
    assert found.shift.tolist() == [0, -np.inf]
    assert "impossible" in str(found)


def test_a_shift_that_a_risk_cannot_make_is_not_printed():
    frame, rng = patients(1000, 3)
    y = np.where(rng.random(1000) < 0.3, np.nan, rng.random(1000) < 0.05 + 0.4 * frame.arm)
    found = sitr.tipping_point(fit(frame.assign(y=y), WEIGHT))
    assert found.shift[0] < -0.6
    assert "impossible" in str(found).splitlines()[-1].split()[3]


def test_wide_strata_in_a_table_that_is_sorted_by_the_outcome():
    frame, rng = patients(32_000, 4)
    frame = frame.assign(y=frame.arm + rng.normal(size=32_000), site=np.arange(32_000) % 5)
    assert_agree(fit_sampled(frame.sort_values("y"), strata="site"), fit(frame, strata="site"))


def test_the_command_takes_earlier_visits(tmp_path, capsys):
    frame = visits(600)
    found = command(frame, tmp_path, capsys, "--missing-outcomes weight --earlier v1,v2")
    model = fit(frame, WEIGHT, earlier=VISITS)
    assert found["tipping_point"][0]["shift"] == pytest.approx(
        sitr.tipping_point(model).shift[0], 1e-3
    )
    assert "need --missing-outcomes weight" in command(frame, tmp_path, capsys, "--earlier v1")
    dropped = command(frame.assign(w=1 + 0 * frame.y), tmp_path, capsys, "--weights w")
    assert (dropped["n"], dropped["n_dropped"]) == (frame.y.count(), frame.y.isna().sum())
    assert "completely at random" in dropped["estimand"]


def test_what_needs_weighting_is_refused_without_it():
    frame = visits(200)
    with pytest.raises(ValueError, match="need missing_outcomes='weight'"):
        fit(frame, DROP, earlier=VISITS)
    with pytest.raises(ValueError, match="fit the model with missing_outcomes='weight'"):
        sitr.tipping_point(fit(frame, DROP))
    with pytest.raises(ValueError, match="missing in every row"):
        fit(frame.assign(y=np.nan), DROP)
