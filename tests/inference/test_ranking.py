import numpy as np
import pandas as pd
import pytest
from fits import fitted
from hypothesis import given
from hypothesis import strategies as st

import sitr
from sitr.metrics import ranking_curve

ROWS = st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 5)), min_size=3, max_size=30)


def test_the_areas_are_grfs():
    scores = [3, -1, 2, 0.5, -2, 4, 1, -0.5, 0, 1.5]
    curve = ranking_curve(scores, [9, 2, 7, 7, 1, 8, 4, 4, 4, 6])
    assert (curve.autoc, curve.qini_area) == pytest.approx((1.22593254, 0.45), abs=1e-8)


@given(ROWS)
def test_the_curves_follow_their_definition(rows):
    table = pd.DataFrame(rows, columns=["score", "priority"])
    ordered = table.sort_values("priority", ascending=False).groupby("priority").score
    toc = (ordered.transform("mean").expanding().mean() - table.score.mean()).to_numpy()
    share = np.arange(1, len(rows) + 1) / len(rows)
    curve = ranking_curve(table.score, table.priority, fraction=share)
    np.testing.assert_allclose([curve.toc, curve.qini], [toc, share * toc], atol=1e-9)
    assert (curve.autoc, curve.qini_area) == pytest.approx(
        (toc.mean(), (share * toc).mean()), abs=1e-9
    )


@pytest.mark.parametrize("size", [1, 8])
def test_the_errors_are_the_spread_over_samples(size):
    rng, groups, found = np.random.default_rng(0), np.arange(800) // size, []
    for _ in range(1000):  # The spread is then known to 2.2%.
        priority, shared = rng.normal(size=(2, 800))[:, groups]
        scores = 2 * priority + shared + rng.normal(size=800)
        curve = ranking_curve(scores, priority, groups=groups, fraction=[0.3])
        values = curve.autoc, curve.qini_area, curve.toc[0]
        found.append([values, (curve.autoc_se, curve.qini_area_se, curve.toc_se[0])])
    values, errors = np.transpose(found, (1, 0, 2))
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.15)


def test_a_weight_counts_as_copies_do():
    rng = np.random.default_rng(0)
    (scores, priority), weights = rng.normal(size=(2, 500)), rng.integers(3, size=500)
    weighed = ranking_curve(scores, priority, sample_weight=weights)
    copied = ranking_curve(scores.repeat(weights), priority.repeat(weights))
    np.testing.assert_allclose(weighed.toc, copied.toc, atol=1e-9)


def test_a_models_curve_is_that_of_its_scores():
    trial, model = fitted("sim3")
    truth = trial.effect(trial.X)
    own, plain = sitr.ranking_curve(model, truth), ranking_curve(sitr.effect_scores(model), truth)
    np.testing.assert_allclose(own.toc, plain.toc, atol=1e-9)
    ideal = np.sort(truth)[::-1].cumsum() / np.arange(1, len(truth) + 1) - truth.mean()
    for curve in (own, sitr.ranking_curve(model)):
        assert curve.autoc == pytest.approx(ideal.mean(), abs=3.5 * curve.autoc_se)
        assert curve.pvalue < 0.001
    assert sitr.ranking_curve(model, -truth).autoc < 0
    assert sitr.ranking_curve(model, "x0").autoc == pytest.approx(
        sitr.ranking_curve(model, trial.X[:, 0]).autoc
    )


def test_a_priority_that_ties_everyone_finds_nothing():
    curve = sitr.ranking_curve(fitted("sim3")[1], np.ones(600))
    assert (curve.autoc, curve.qini_area, curve.pvalue) == (0, 0, 1)
    assert ranking_curve(np.full(100, 0.1), np.arange(100)).pvalue == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priority": np.ones(5)}, "priority has 5 rows"),
        ({"priority": np.r_[np.nan, np.ones(599)]}, "priority must be finite"),
        ({"priority": "age"}, "not among the covariates"),
        ({"arm": 0}, "compared with the control"),
        ({"fraction": [0, 0.5]}, "fraction must be over 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sitr.ranking_curve(fitted("sim3")[1], **arguments)
