"""Outcomes that are missing at random. The expected values are the simulations' own truths."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
from fits import rms
from partitioned import NAMES, as_table
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import sitr
from sitr.cli import main
from sitr.exceptions import DataWarning
from sitr.rows import _assemble

WEIGHT = {"missing_outcomes": "weight"}


def dropouts(n=4000, seed=0):
    """The effect is 1 + 2a. Treated patients with a high `a` leave, so complete cases give 0.3."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=NAMES).assign(arm=rng.integers(2, size=n))
    y = frame.b + frame.arm * (1 + 2 * frame.a) + rng.normal(size=n)
    return frame.assign(y=y.mask(rng.random(n) < expit(-1 + 1.5 * frame.arm * frame.a)))


def fit(frame, estimator=sitr.SingleIndexEffect, told=None, **options):
    return estimator(**WEIGHT, **options).fit(frame[NAMES], frame.y, frame.arm, **told or {})


def assert_average(model, truth, most_se):
    average = sitr.average_effect(model)
    assert (np.abs(average.estimate - truth) < 4 * average.se).all()
    assert (average.se < most_se).all()


@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
def test_the_effects_are_those_of_all_patients(estimator):
    model = fit(frame := dropouts(), estimator)
    assert_average(model, 1, 0.08)
    assert rms(model.effect(frame[NAMES]) - 1 - 2 * frame.a) < 0.3
    assert np.isfinite(sitr.effect_scores(model)).all()
    assert f"Missing outcomes: {frame.y.isna().sum():,}" in str(model.summary())


def test_the_same_score_is_fitted_on_partitions(monkeypatch):
    monkeypatch.setattr(_assemble, "_USUAL_ROWS", 14_000)
    frame = dropouts(40_000).sort_values("y")  # The last partition has no outcome at all.
    with dask.config.set(scheduler="synchronous"):
        model = sitr.SingleIndexEffect(**WEIGHT).fit_partitions(
            as_table(frame, 5), covariates=NAMES
        )
    assert model._fitted.held.n < len(frame)
    assert_average(model, 1, 0.025)
    assert rms(model.effect(frame[NAMES]) - 1 - 2 * frame.a) < 0.1
    assert f"Missing outcomes: {frame.y.isna().sum():,}" in str(model.summary())


def test_where_nothing_predicts_anything_it_is_the_complete_cases():
    frame, rng = dropouts(), np.random.default_rng(1)
    frame["y"] = np.where(rng.random(4000) < 0.1 + 0.4 * frame.arm, np.nan, rng.normal(size=4000))
    arms, average = frame.groupby("arm").y, sitr.average_effect(fit(frame))
    se = np.hypot(*arms.sem())
    assert average.estimate[0] == pytest.approx(arms.mean().diff()[1], abs=se / 2)
    assert average.se[0] == pytest.approx(se, rel=0.1)


@pytest.mark.parametrize("count", [2, 120])
def test_a_stratum_may_decide_who_leaves(count):
    frame, rng, site = dropouts(), np.random.default_rng(2), np.arange(4000) % count
    y = frame.arm * 2 * (odd := site % 2) + rng.normal(size=4000)  # Complete cases give 0.46.
    model = fit(frame.assign(y=y.mask(rng.random(4000) < 0.7 * odd)), told={"strata": site})
    assert_average(model, 1, 0.1)


def test_a_risk_ratio_and_its_range():
    frame, rng = dropouts(12_000), np.random.default_rng(3)
    risk = np.where(frame.a > 0, 0.3 * (1 + frame.arm), 0.1)  # 0.35 against 0.2
    model = fit(frame.assign(y=(1.0 * (rng.random(12_000) < risk)) + 0 * frame.y), scale="ratio")
    assert_average(model, 1.75, 0.12)
    assert "Effects are risk ratios" in str(model.summary())


def test_with_nothing_missing_it_is_the_plain_fit():
    frame = dropouts(600).dropna()
    plain = sitr.SingleIndexEffect().fit(frame[NAMES], frame.y, frame.arm)
    np.testing.assert_array_equal(fit(frame).effect(frame[NAMES]), plain.effect(frame[NAMES]))


def test_new_patients_may_lack_outcomes_too():
    model, new = fit(dropouts()), dropouts(8000, seed=4)
    truth = np.mean(new.b + np.maximum(1 + 2 * new.a, 0))
    assert model.score(new[NAMES], new.y, new.arm) == pytest.approx(truth, abs=0.15)
    found = sitr.validate(model, new[NAMES], new.y, new.arm)
    assert found.estimate == pytest.approx(truth, abs=4 * found.se)


def test_a_group_in_which_an_arm_has_no_outcome_has_no_effect():
    frame = dropouts()
    frame.loc[(frame.c > 1.5) & (frame.arm == 1), "y"] = np.nan
    with pytest.warns(DataWarning, match="nearly all missing for some kinds"):
        model = fit(frame.assign(c=1.0 * (frame.c > 1.5)))
    with pytest.warns(DataWarning, match="under 2 patients with an outcome"):
        groups = sitr.average_effect(model, "c")
    assert np.isnan(groups.estimate[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y, arm: y, {}, r"first: row \d+, value nan\)\. Leave .* missing_outcomes='weight'"),
        (lambda y, arm: y, {"missing_outcomes": "impute"}, "missing_outcomes must be one of"),
        (lambda y, arm: y.fillna(np.inf), WEIGHT, "value inf\\)$"),
        (lambda y, arm: y.mask(arm == 1), WEIGHT, "outcome is known; arm 1 has 0"),
        (lambda y, arm: 0 * y + 3, WEIGHT, "3.0 in every row"),
        (lambda y, arm: y, {"horizon": 1, **WEIGHT}, "cannot be weighted for a time"),
    ],
)
def test_what_cannot_be_weighted_is_refused(change, options, message):
    frame = dropouts(200)
    with pytest.raises(ValueError, match=message):
        sitr.SingleIndexEffect(**options).fit(frame[NAMES], change(frame.y, frame.arm), frame.arm)


def test_the_command_keeps_those_patients_only_if_asked(tmp_path, capsys):
    (frame := dropouts()).to_csv(file := tmp_path / "trial.csv", index=False)
    words = [
        "fit",
        str(file),
        "--outcome",
        "y",
        "--treatment",
        "arm",
        "--covariates",
        "a,b",
        "--json",
    ]
    found = []
    for flags in ([], ["--missing-outcomes", "weight"]):
        assert main([*words, *flags]) == 0
        found.append(json.loads(capsys.readouterr().out))
    missing = frame.y.isna().sum()
    assert (found[0]["n_dropped"], found[1]["n_dropped"]) == (missing, 0)
    assert found[1]["n_missing_outcomes"] == missing
    assert found[0]["average_effects"][0]["upper"] < found[1]["average_effects"][0]["lower"]


@pytest.mark.parametrize("through", ["sample_weight", "propensity"])
def test_the_design_may_decide_who_leaves(through):
    frame, rng = dropouts(), np.random.default_rng(5)
    kind = rng.integers(2, size=4000)
    told = {"sample_weight": 1 + 4.0 * kind, "propensity": 0.3 + 0.4 * kind}[through]
    frame["arm"] = 1 * (rng.random(4000) < (told if through == "propensity" else 0.5))
    y = frame.arm * 2 * kind + rng.normal(size=4000)  # Complete cases are 0.5 too low.
    model = fit(frame.assign(y=y.mask(rng.random(4000) < 0.7 * kind)), told={through: told})
    assert_average(model, 1 if through == "propensity" else 2 * 5 / 6, 0.12)


def test_strata_that_span_partitions_may_decide_who_leaves(monkeypatch):
    monkeypatch.setattr(_assemble, "_USUAL_ROWS", 14_000)
    frame, rng = dropouts(40_000).assign(site=np.arange(40_000) % 150), np.random.default_rng(6)
    odd = frame.site % 2
    y = (frame.arm * 2 * odd + rng.normal(size=40_000)).mask(rng.random(40_000) < 0.7 * odd)
    with dask.config.set(scheduler="synchronous"):
        model = sitr.SingleIndexEffect(**WEIGHT).fit_partitions(
            as_table(frame.assign(y=y), 3), covariates=NAMES, strata="site"
        )
    assert_average(model, 1, 0.03)


def test_matched_pairs_keep_their_precision():
    frame, rng, pair = dropouts(), np.random.default_rng(7), np.arange(4000) // 2
    frame["arm"] = (np.arange(4000) + rng.integers(2, size=2000)[pair]) % 2
    y = frame.arm + 3 * rng.normal(size=2000)[pair] + rng.normal(size=4000)
    model = fit(frame.assign(y=y.mask(rng.random(4000) < 0.2)), told={"strata": pair})
    assert_average(model, 1, 1.2 * np.sqrt(2 / (2000 * 0.8**2)))  # the complete pairs' t test


def test_a_saved_rule_is_validated_with_weighting(tmp_path, capsys):
    fit(dropouts()).save(rule := tmp_path / "rule.json")
    (new := dropouts(8000, seed=4)).to_csv(file := tmp_path / "new.csv", index=False)
    found = sitr.validate(sitr.load(rule), new[NAMES], new.y, new.arm, **WEIGHT).average
    assert found.estimate[0] == pytest.approx(1, abs=4 * found.se[0])
    flags = "--outcome y --treatment arm --json --missing-outcomes weight"
    assert main(["validate", str(rule), str(file), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)["average_effects"][0]
    assert printed["lower"] == pytest.approx(np.ravel(found.conf_int())[0], abs=1e-3)


def test_the_command_does_not_drop_those_who_lack_an_exposure_too(tmp_path, capsys):
    frame = dropouts(200).assign(y=lambda f: f.y.abs().round(), years=lambda f: 1 + 0 * f.y)
    frame.to_csv(file := tmp_path / "trial.csv", index=False)
    flags = "--outcome y --treatment arm --covariates a --ratio --exposure years"
    assert main(["fit", str(file), *flags.split(), "--missing-outcomes", "weight"]) == 1
    assert f"{frame.y.isna().sum()} rows lack years" in capsys.readouterr().err


def test_only_known_outcomes_count_toward_an_arms_clusters_or_its_score():
    frame, clinic = dropouts(1000), np.arange(1000) // 50
    model, frame["arm"] = fit(frame), clinic % 2
    frame.loc[(clinic > 1) & (frame.arm == 1), "y"] = np.nan
    with pytest.raises(ValueError, match="3 clusters with an outcome; arm 1 has 1"):
        fit(frame, told={"groups": clinic})
    with pytest.raises(ValueError, match="known in every arm"):
        model.score(frame[NAMES], frame.y.mask(frame.arm == 1), frame.arm)


@pytest.mark.parametrize("baseline", [LogisticRegression(), PoissonRegressor()])
def test_a_baseline_that_cannot_take_pseudo_outcomes_is_told_why(baseline):
    frame = dropouts(600)
    with pytest.raises(ValueError, match="pseudo-outcome, which may be any number"):
        fit(frame.assign(y=1.0 * (frame.y > 0) + 0 * frame.y), baseline=baseline)
