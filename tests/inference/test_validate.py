from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import fitted, simulate

import sitr
from sitr.exceptions import DataWarning, ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")


@pytest.mark.parametrize("name", ["sim3", "sim5", "sim6"])
def test_the_value_is_the_truth_and_a_saved_rule_gives_the_same(name, tmp_path):
    model, new = fitted(name)[1], simulate(name, 1000, 1)
    model.save(tmp_path / "rule.json")
    found, again = (
        sitr.validate(own, new.X, new.y, new.treatment, propensity=new.propensity)
        for own in (model, sitr.load(tmp_path / "rule.json"))
    )
    assert found.estimate == pytest.approx(
        new.value(new.X, model.recommend(new.X)), abs=3.5 * found.se
    )
    assert found.gain_conf_int()[0] > 0
    assert found.ranking.pvalue < 0.01
    assert found.outside == {}
    assert repr(again) == repr(found)


def test_a_rule_that_is_wrong_here_is_shown_to_be():
    model, new = fitted("sim3")[1], simulate("sim3", 1000, 1)
    found = sitr.validate(model, new.X, -new.y, new.treatment)
    assert found.gain_conf_int()[1] < 0
    assert found.ranking.autoc_conf_int()[1] < 0
    assert np.corrcoef(found.calibration.predicted.T, found.calibration.observed.T)[0, 1] < -0.9
    assert "worse here" in repr(found)
    assert "The ranking is worse than chance" in repr(found)


def test_patients_outside_the_first_trial_are_noted(tmp_path):
    rng = np.random.default_rng(0)

    def draw(oldest, sites):
        X = pd.DataFrame({"age": rng.uniform(40, oldest, 600), "site": rng.choice(sites, 600)})
        z = rng.integers(2, size=600)
        return X, z + rng.normal(size=600), z

    sitr.SingleIndexEffect().fit(*draw(60, ["a", "b"])).save(tmp_path / "rule.json")
    X, *rest = draw(80, ["a", "b", "c"])
    with (
        pytest.warns(ExtrapolationWarning, match="age is outside the rule's 40 to 60"),
        pytest.warns(DataWarning),
    ):
        found = sitr.validate(sitr.load(tmp_path / "rule.json"), X, *rest)
    assert found.outside == {"age": (X.age > 60).mean(), "site": (X.site == "c").mean()}


def test_what_else_differs_from_a_saved_rules_trial_is_noted_or_refused(tmp_path):
    def saved(model):
        model.save(tmp_path / "rule.json")
        return sitr.load(tmp_path / "rule.json")

    (old, model), new = fitted("sim6"), simulate("sim6", 1000, 1)
    rule, gaps = saved(model), np.where(np.arange(new.X.shape[1]) == 0, np.nan, new.X)
    for arguments, note in (
        ((gaps, new.y, new.treatment), "x0 is missing"),
        ((new.X, new.y + 1000, new.treatment), "the outcome is outside"),
        ((new.X, new.y, new.treatment * 100), "the dose is outside"),
        ((new.X, new.y, new.treatment / 10), "the rule's dose is outside this trial's"),
    ):
        assert any(own.startswith(note) for own in sitr.validate(rule, *arguments).notes)
    with pytest.warns(DataWarning, match="the patients that the rule was fitted to"):
        sitr.validate(rule, old.X, old.y, old.treatment)
    counts, arm = np.random.default_rng(0).poisson(2, 1000), np.arange(1000) % 2
    rule = saved(sitr.SingleIndexEffect(scale="ratio").fit(new.X, counts, arm, exposure=1 + arm))
    with pytest.raises(ValueError, match="fitted with exposure"):
        sitr.validate(rule, new.X, counts, arm)


def test_a_rule_of_the_first_release_can_be_validated():
    rule = sitr.load(Path(__file__).parents[1] / "estimators" / "rules" / "v1-two-arms.json")
    sources, rng = rule._policy.encoding.sources, np.random.default_rng(0)
    X = pd.DataFrame(
        {s.name: rng.choice(s.levels, 900) if s.levels else rng.normal(size=900) for s in sources}
    )
    arm = rng.choice(rule.arms_, 900)
    found = sitr.validate(rule, X, (arm == rule.recommend(X)) + rng.normal(size=900), arm)
    assert found.estimate == pytest.approx(1, abs=3.5 * found.se)


def test_the_wrong_patients_or_outcome_are_named():
    (old, model), new = fitted("sim3"), simulate("sim3", 1000, 1)
    with pytest.warns(DataWarning, match="the patients that the rule was fitted to"):
        sitr.validate(model, old.X, old.y, old.treatment)
    with pytest.raises(ValueError, match="treatment 2 is not among the arms"):
        sitr.validate(model, new.X, new.y, new.treatment + 1)
    with pytest.raises(ValueError, match="not fitted to a time to an event"):
        sitr.validate(model, new.X, new.y**2, new.treatment, event=new.y > 0)
    with pytest.raises(TypeError, match=r"a rule from sitr\.load"):
        sitr.validate("rule.json", new.X, new.y, new.treatment)
