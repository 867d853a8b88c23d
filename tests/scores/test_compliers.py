"""Non-compliance. Expected values are the Wald ratio's, Fieller's, or the simulations' own."""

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
from fits import rms
from partitioned import NAMES
from scipy import stats
from scipy.special import ndtr

import sitr
from sitr.exceptions import DataWarning


def trial(n=6000, seed=0, slope=1):
    """Compliers gain 1 + slope a. More comply at high b, and a tenth always take the treatment."""
    frame, rng = patients(n, seed)
    hidden = rng.normal(size=n)
    took = (hidden > 1.28) | ((frame.arm == 1) & (hidden > -frame.b / 2 - 0.5))
    y = frame.c + hidden + took * (1 + slope * frame.a) + rng.normal(size=n)
    return frame.assign(took=took, y=y, share=ndtr(1.28) - ndtr(-frame.b / 2 - 0.5))


@pytest.mark.parametrize("estimator", BOTH)
def test_effects_are_the_compliers_and_values_are_of_the_offer(estimator):
    model = fit(frame := trial(), estimator=estimator, received="took")
    assert_near(average := sitr.average_effect(model), 1, 0.09)
    assert_near(average.complier_share, frame.share.mean(), 0.015)
    assert_near(average.intention_to_treat, frame.share.mean(), 0.05)
    assert rms(model.effect(frame[NAMES]) - 1 - frame.a) < 0.3
    offers = np.diff(model.expected_outcome(frame[NAMES]))[:, 0]
    assert rms(offers - frame.share * (1 + frame.a)) < 0.2
    value, gain = sitr.policy_value(model), np.mean(frame.share * np.maximum(-1 - frame.a, 0))
    assert value.gain == pytest.approx(gain, abs=4 * value.gain_se)
    assert "exclusion restriction" in " ".join(str(model.summary()).split())


def test_without_useful_covariates_it_is_the_wald_ratio_with_fiellers_interval():
    frame, rng = patients(1000, 1)
    frame["took"] = rng.random(1000) < 0.2 + 0.25 * frame.arm
    frame["y"] = 2 * frame.took + rng.normal(size=1000)
    average, arms = sitr.average_effect(fit(frame, received="took")), frame.groupby("arm")
    wald = arms.y.mean().diff()[1] / arms.took.mean().diff()[1]
    assert average.estimate[0] == pytest.approx(wald, abs=average.se[0] / 2)
    # Anderson and Rubin's test is on the verge of rejecting each limit.
    for limit in np.ravel(average.conf_int()) + wald - average.estimate[0]:
        left = frame.y - limit * frame.took
        test = stats.ttest_ind(left[frame.arm == 0], left[frame.arm == 1], equal_var=False)
        assert abs(test.statistic) == pytest.approx(1.96, abs=0.2)


def test_with_full_compliance_it_is_the_plain_average():
    frame = trial(800)
    plain, average = (sitr.average_effect(fit(frame, **r)) for r in ({}, {"received": "arm"}))
    assert average.estimate == pytest.approx(plain.estimate, abs=plain.se[0] / 2)
    assert average.complier_share.estimate == pytest.approx(1)


@pytest.mark.by_chance
def test_compliance_that_varies_is_no_variation_in_the_effect(seed):
    frame = trial(seed=seed, slope=0)
    frame["y"] += 3 * frame.took
    assert sitr.heterogeneity_test(fit(frame)).pvalue < 0.001
    model = fit(frame, received="took")
    assert sitr.heterogeneity_test(model).pvalue > 0.02
    assert_near(sitr.average_effect(model, "b"), 4, 0.4)


def test_a_weak_instrument_is_named_and_its_interval_is_unbounded(tmp_path):
    frame = trial(400).assign(arm=np.arange(400) % 2, took=np.arange(400) % 4 < 2)
    frame.loc[[3, 7], "took"] = True
    with pytest.warns(DataWarning, match="weak instrument"):
        model = fit(frame, received="took")
    average = sitr.average_effect(model)
    assert np.isinf(average.conf_int()).all() or np.isnan(average.estimate).all()
    assert np.isfinite(average.intention_to_treat.conf_int()).all()
    sitr.write_report(model, tmp_path / "page.html")
    assert "could be of any size" in (tmp_path / "page.html").read_text()


def test_a_saved_rule_knows_who_complies(tmp_path):
    rule, new = reloaded(model := fit(trial(), received="took"), tmp_path), trial(seed=2)
    X = new[NAMES]
    assert rule.of_compliers
    np.testing.assert_allclose(rule.expected_outcome(X), model.expected_outcome(X))
    worthwhile = new.share * (1 + new.a) > 0.5
    assert np.mean(rule.recommend(X, cost=0.5) == worthwhile) > 0.85
    assert_near(sitr.validate(rule, **given(new, {"received": "took"})).average, 1, 0.09)
    with pytest.raises(ValueError, match="need received"):
        sitr.validate(rule, **given(new, {}))


def test_those_who_do_not_comply_may_drop_out_or_be_censored():
    frame, rng = trial(), np.random.default_rng(3)
    lost = frame.y.mask(rng.random(6000) < 0.5 * (frame.took != frame.arm))
    model = fit(frame.assign(y=lost), {"missing_outcomes": "weight"}, received="took")
    assert_near(sitr.average_effect(model), 1, 0.11)
    time = np.where(rng.random(6000) < 0.3 + 0.4 * frame.took, 9, rng.random(6000))
    leaves = rng.exponential(np.where(frame.took, 5, 1))
    frame = frame.assign(y=np.minimum(time, leaves), event=time < leaves)
    model = fit(frame, {"horizon": 1, "target": "survival"}, event="event", received="took")
    assert_near(sitr.average_effect(model), 0.4, 0.04)


def test_partitions_agree_with_memory():
    frame = trial(32_000)
    assert_agree(model := fit_sampled(frame, received="took"), fit(frame, received="took"))
    assert rms(model.effect(frame[NAMES]) - 1 - frame.a) < 0.15


def test_the_command_gives_both_effects(tmp_path, capsys):
    frame = trial(600).assign(took=lambda f: np.where(f.took, "yes", "no"))
    found = command(frame, tmp_path, capsys, "--received took")
    names = "average_effects", "intention_to_treat", "complier_share"
    effect, offer, share = (found[name][0]["estimate"] for name in names)
    assert effect == pytest.approx(offer / share, rel=1e-4)
    assert "compliers" in found["estimand"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"took": lambda f: ~f.took}, {}, "no one is seen to comply"),
        ({"took": 0}, {}, "0% of the treated arm"),
        ({"took": lambda f: 2 * f.took}, {}, r"received must be 1 or 0.*first: row"),
        ({"arm": np.arange(300) % 3}, {}, "received is for two arms"),
        ({}, {"scale": "ratio"}, "cannot go with scale='ratio': the arms' ratio"),
        ({}, {"scale": "rank"}, "cannot go with scale='rank': compliers cannot"),
    ],
)
def test_what_has_no_compliers_effect_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(trial(300).assign(**change), options, received="took")
