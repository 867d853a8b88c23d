"""A fit over partitions is the fit in memory, but for which rows its folds and samples draw."""

import re

import numpy as np
import pandas as pd
import pytest
from partitioned import NAMES, N, as_table, fit, make_frame, of_pieces
from sklearn.linear_model import LinearRegression

import sitr
from sitr.exceptions import DataWarning

pytestmark = pytest.mark.usefixtures("one_thread")


def assert_agrees(model, frame, covariates=NAMES, **design):
    X, design = frame[covariates], {key: frame[name] for key, name in design.items()}
    plain = sitr.SingleIndexEffect(**model.get_params(deep=False))
    plain.fit(X, frame.y, frame.arm, **design)
    assert model._fitted.held.n < model._fitted.rows.size
    assert model.form_ == plain.form_
    assert list(model.get_feature_names_out()) == list(plain.get_feature_names_out())
    ours, theirs = sitr.average_effect(model), sitr.average_effect(plain)
    assert (np.abs(ours.estimate - theirs.estimate) < theirs.se / 2).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.02)
    (low, high), (lower, upper) = (own.effect_interval(X[:500]) for own in (model, plain))
    gap = np.abs(model.effect(X[:500]) - plain.effect(X[:500])) / ((upper - lower) / 3.92)
    assert np.quantile(gap, 0.95) < 0.5
    if plain.form_ == "constant":  # Its interval allows for whichever curve the noise suggested.
        assert (high - low).min() > 3.9 * theirs.se.min()
    else:
        assert np.median((high - low) / (upper - lower)) == pytest.approx(1, abs=0.1)
    ours, theirs = sitr.policy_value(model), sitr.policy_value(plain)
    # Values and areas are those of the folds' rules, and so move with any new draw of folds.
    assert ours.estimate == pytest.approx(theirs.estimate, abs=1.5 * theirs.se)
    assert ours.se == pytest.approx(theirs.se, rel=0.1)  # The folds move it by about 3%.
    if plain.form_ != "constant":
        assert (np.abs(model.coef_ - plain.coef_) < plain.coef_se_ / 2 + 1e-9).all()
        ours, theirs = sitr.ranking_curve(model), sitr.ranking_curve(plain)
        assert ours.autoc == pytest.approx(theirs.autoc, abs=1.5 * theirs.autoc_se)
        assert ours.autoc_se == pytest.approx(theirs.autoc_se, rel=0.15)
    return plain


@pytest.mark.by_chance
@pytest.mark.parametrize(("by", "count"), [("y", 1), ("a", 5), ("arm", 4)])
def test_the_order_of_rows_does_not_matter(by, count, seed):
    frame = make_frame(seed=seed)
    plain = assert_agrees(model := fit(as_table(frame.sort_values(by), count)), frame)
    np.testing.assert_allclose(model.coef_se_, plain.coef_se_, rtol=0.1)
    counts = sitr.assignment_table(model).counts
    expected = pd.crosstab(frame.arm, model.recommend(frame[NAMES]))
    np.testing.assert_array_equal(counts, expected)
    index = model.index(frame[NAMES])
    ends = re.search(r"runs from (\S+) to (\S+)\. ", str(model.summary())).groups()
    np.testing.assert_allclose(np.array(ends, float), [index.min(), index.max()], atol=0.00501)


@pytest.mark.by_chance
def test_a_constant_effect_is_tested_on_all_rows(seed):
    frame = make_frame(lambda t: 0.1 + 0 * t, seed=seed)
    plain = assert_agrees(model := fit(as_table(frame)), frame)
    ours, theirs = (sitr.heterogeneity_test(own)._parts for own in (model, plain))
    for part in ("one covariate", "all covariates", "one bend"):
        assert ours[part] == pytest.approx(theirs[part], abs=0.05)


@pytest.mark.by_chance
def test_an_effect_that_the_sample_misses_is_found(seed):
    frame = make_frame(lambda t: 0.02 * (t**2 - 1), n=400_000, seed=seed)
    model = fit(as_table(frame))
    some = frame[: model._fitted.held.n]
    assert sitr.SingleIndexEffect().fit(some[NAMES], some.y, some.arm).form_ == "constant"
    assert np.corrcoef(model.effect(frame[NAMES]), frame.effect)[0, 1] > 0.9


@pytest.mark.by_chance
def test_arms_with_chances_by_row_and_weights(seed):
    rng, frame = np.random.default_rng(seed + 1), make_frame(lambda t: 0.3 * t, seed=seed)
    chances = np.exp(np.outer(frame.a, [0, 0.4, -0.4]))
    frame[["p_0", "p_1", "p_2"]] = chances = chances / chances.sum(axis=1, keepdims=True)
    frame["arm"] = (rng.random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    frame["y"] = frame.a + frame.arm * frame.effect + rng.normal(size=N)
    frame["w"] = rng.gamma(3, size=N) * (np.arange(N) >= N // 4)  # One partition weighs nothing.
    names = {arm: f"p_{arm}" for arm in range(3)}
    model = fit(as_table(frame, 4), propensity=names, sample_weight="w")
    assert_agrees(model, frame, sample_weight="w", propensity=["p_0", "p_1", "p_2"])
    assert "10000 rows have weight 0" in str(model.summary())


@pytest.mark.by_chance
def test_strata_take_out_their_levels_and_their_chances(seed):
    rng, frame = np.random.default_rng(seed + 2), make_frame(lambda t: 0.3 * t, seed=seed)
    frame["site"] = rng.integers(20, size=N)
    frame["arm"] = 1 * (rng.random(N) < 0.2 + 0.03 * frame.site)
    frame["y"] = frame.site + frame.c + frame.arm * frame.effect + rng.normal(size=N)
    model = fit(as_table(frame.sort_values("site")), strata="site")
    assert_agrees(model, frame, strata="site")
    assert "within 20 strata" in str(model.summary())


@pytest.mark.parametrize("blocks", [False, True], ids=["one by one", "fixed numbers"])
def test_a_stratums_level_takes_none_of_the_effect(blocks):
    rng, frame = np.random.default_rng(5), make_frame()
    frame["site"] = np.arange(N) // 50
    frame["b"] = frame.groupby("site").b.transform("first")  # `a` varies within a stratum
    if blocks:
        frame["arm"] = rng.permuted(np.tile([0, 1], (N // 50, 25)), axis=1).ravel()
    levels = rng.normal(size=N)[frame.site]
    frame["y"] = levels + frame.arm * (frame.a + frame.b) / 2 + rng.normal(0, 0.1, N)
    model = fit(as_table(frame), propensity=0.5, strata="site")
    effects = model.effect(pd.DataFrame(np.eye(4, 3), columns=NAMES))
    np.testing.assert_allclose(effects[:2] - effects[3], 0.5, rtol=0.01)  # A fiftieth is 0.02.


def test_pairs_beside_large_strata_keep_their_effect():
    frame, row = make_frame(), np.arange(N)
    frame["site"], frame["arm"] = np.where(row < 1000, row // 2, -(row // 4000) - 1), row % 2
    frame["a"] *= row < 1000
    frame["y"] = frame.arm * frame.a + np.random.default_rng(6).normal(0, 0.1, N)
    model = fit(as_table(frame), ["a"], propensity=0.5, strata="site")
    assert model.effect(pd.DataFrame({"a": [1.0]})) == pytest.approx(1, abs=0.03)


def test_small_strata_and_those_of_one_arm_lose_their_levels():
    rng, frame, row = np.random.default_rng(7), make_frame(lambda t: 0.3 * t), np.arange(N)
    frame["site"] = np.where(row < N // 10, row // 12, row // 200 + N // 100)
    levels = rng.normal(0, 3, N)[frame.site]
    frame["arm"] = np.where(np.abs(levels) > 5, levels > 0, frame.arm)
    frame["y"] = levels + frame.arm * frame.effect + rng.normal(size=N)
    average = sitr.average_effect(fit(as_table(frame), propensity=0.5, strata="site"))
    assert average.se == pytest.approx(2 / N**0.5, rel=0.1)
    assert abs(average.estimate) < 3.5 * average.se


@pytest.mark.by_chance
def test_other_strata_speak_for_those_that_lack_an_arm(seed):
    frame = make_frame(lambda t: 0.2 + 0.2 * t, arms=3, seed=seed).assign(site=np.arange(N) % 2)
    frame = frame[(frame.site == 0) | (frame.arm < 2)]
    assert_agrees(fit(as_table(frame), strata="site"), frame, strata="site")


def test_an_outlier_counts_wherever_it_is():
    frame = make_frame(lambda t: 0.3 * t)
    frame.loc[N - 1, ["a", "y"]] = frame.a.max(), 400  # A row's place decides whether it is held.
    share = (400 - frame.y.mean()) ** 2 / N / frame.y.var(ddof=0)
    with pytest.warns(DataWarning, match=f"400, is {share:.0%} of the var"):
        ours = sitr.ranking_curve(model := fit(as_table(frame)), "a")
    assert model._fitted.held.y.max() < 400
    theirs = sitr.metrics.ranking_curve((4 * frame.arm - 2) * (frame.y - frame.c), frame.a)
    np.testing.assert_allclose(ours.toc_se, theirs.toc_se, rtol=0.1, atol=1e-12)
    with pytest.raises(ValueError, match=r"fraction must be at least 0\.001"):
        sitr.ranking_curve(model, fraction=[1e-4])


@pytest.mark.by_chance
def test_text_and_gaps_in_partitions_that_differ(seed):
    rng, frame = np.random.default_rng(seed + 3), make_frame(lambda t: 0.3 * t, seed=seed)
    frame["site"] = pd.array(np.repeat(["west", None, "east", "north"], N // 4), "string")
    frame["y"] += 0.3 * frame.arm * frame.site.isin(["east"]).to_numpy(bool)
    frame.loc[(rng.random(N) < 0.2) & (frame.index < N // 4), "b"] = np.nan
    frame["arm"], covariates = np.array(["old", "new"])[frame.arm], [*NAMES, "site"]
    first, *others = (frame[at : at + N // 4] for at in range(0, N, N // 4))
    table = of_pieces(frame[:0], first[:1], first[1:3], first[3:], frame[:0], *others)
    model = fit(table, covariates, sitr.SingleIndexEffect(control="old"), propensity=0.5)
    plain = assert_agrees(model, frame.assign(p=0.5), covariates, propensity="p")
    ours, theirs = (sitr.average_effect(own, by="site") for own in (model, plain))
    assert (ours.groups, ours.n.tolist()) == (["east", "north", "west", "missing"], [N // 4] * 4)
    assert (np.abs(ours.estimate - theirs.estimate) < theirs.se / 2).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.02)
    sizes = sitr.average_effect(model, by="b").n
    np.testing.assert_allclose(sizes, [*[frame.b.count() / 4] * 4, frame.b.isna().sum()], rtol=0.05)
    ours, theirs = (sitr.ranking_curve(own, "a") for own in (model, plain))
    assert (np.abs(ours.toc - theirs.toc) <= theirs.toc_se / 2).all()
    assert ours.autoc == pytest.approx(theirs.autoc, abs=theirs.autoc_se / 2)
    assert f"b {frame.b.isna().sum()}, site {N // 4}" in str(model.summary())


@pytest.mark.by_chance
def test_a_risk_ratio(tmp_path, seed):
    rng, frame = np.random.default_rng(seed + 4), make_frame(lambda t: 0.2 + 0.2 * t, seed=seed)
    risk = 0.1 * np.exp(0.3 * np.tanh(frame.c) + frame.arm * frame.effect)
    frame["y"] = 1.0 * (rng.random(N) < risk)
    model = fit(as_table(frame), model=sitr.SingleIndexEffect(scale="ratio"))
    assert_agrees(model, frame)
    model.save(tmp_path / "rule.json")
    expected = sitr.load(tmp_path / "rule.json").expected_outcome(frame[NAMES])
    assert np.abs(expected[np.arange(N), frame.arm] - risk).mean() < 0.01


@pytest.mark.by_chance
@pytest.mark.parametrize("baseline", [None, lambda X: X.c, LinearRegression()])
def test_a_baseline_of_the_users(baseline, seed):
    frame = make_frame(lambda t: 0.3 * t, seed=seed)
    assert_agrees(fit(as_table(frame), model=sitr.SingleIndexEffect(baseline=baseline)), frame)


def test_a_table_that_can_be_held_gives_the_fit_itself():
    frame = make_frame(n=600)
    plain = sitr.SingleIndexEffect().fit(frame[NAMES], frame.y, frame.arm, propensity=0.5)
    assert str(fit(as_table(frame), propensity=0.5).summary()) == str(plain.summary())
