"""An estimate follows the evidence smoothly, and a claim needs the test."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sitr

both = pytest.mark.parametrize("Model", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def with_slope(z_statistic, n=400):
    """Return a trial whose least-squares interaction with x0 is so many errors, and the rest 0."""
    rng = np.random.default_rng(0)
    X, z, noise = rng.normal(size=(n, 4)), np.arange(n) % 2, rng.normal(size=n)
    shapes = np.c_[np.ones(n), X, X**2, np.tanh(3 * X), np.abs(X), X[:, :1] * X[:, 1:]]
    columns = np.c_[shapes, shapes * z[:, None]]
    noise -= columns @ np.linalg.lstsq(columns, noise)[0]
    slope = z_statistic * 2 / np.sqrt(n)
    return X, (z - 0.5) * slope * X[:, 0] + noise / noise.std(), z


@both
def test_the_estimate_grows_by_small_steps_from_a_constant(Model):
    statistics, spreads = np.arange(0, 6.1, 0.4), []
    for each in statistics:
        X, y, z = with_slope(each)
        spreads.append(Model().fit(X, y, z, propensity=0.5).effect(X).std() * np.sqrt(len(y)) / 2)
    assert spreads[0] < 0.1
    assert np.abs(np.diff(spreads)).max() < 3.5 * 0.4  # A gate would jump by over 2.5.
    assert spreads[-1] == pytest.approx(statistics[-1], rel=0.15)


@both
@pytest.mark.parametrize(("z_statistic", "confirmed"), [(2.6, False), (6, True)])
def test_variation_is_unconfirmed_until_the_test_rejects(Model, z_statistic, confirmed):
    X, y, z = with_slope(z_statistic)
    model = Model().fit(X, y, z, propensity=0.5)
    assert model.form_ != "constant"
    assert (sitr.heterogeneity_test(model).pvalue <= 0.05) == confirmed
    assert ("unconfirmed" in str(model.summary())) != confirmed
    assert ("No evidence that they do" in str(model.summary())) != confirmed


@pytest.mark.by_chance
@both
def test_a_constant_odds_ratio_gives_most_to_those_at_high_risk(Model, seed):
    rng, n = np.random.default_rng(seed), 8000
    X, z = rng.normal(size=(n, 8)), rng.integers(2, size=n)
    logit = X.sum(axis=1) * 0.45 - 2.5
    effect = expit(logit - 0.6) - expit(logit)
    model = Model(higher_is_better=False).fit(X, rng.binomial(1, expit(logit) + z * effect), z)
    assert rms(model.effect(X) - effect) < 0.6 * effect.std()
    if Model is sitr.MultiIndexEffect:
        assert model.terms_[0].name.endswith("in prognostic index")


@pytest.mark.by_chance
@both
def test_many_levels_are_pooled(Model, seed):
    """Each site's own difference has a variance of 4 / 50, as the sites' effects do."""
    rng, n = np.random.default_rng(seed), 3000
    site, z = np.arange(n) // 50, np.arange(n) % 2
    effect = rng.normal(scale=np.sqrt(4 / 50), size=60)[site]
    X = pd.DataFrame({"site": [f"s{each}" for each in site], "age": rng.normal(size=n)})
    y = (z - 0.5) * effect + rng.normal(size=n)
    by_hand = np.bincount(site, y * (2 * z - 1))[site] / 25
    model = Model().fit(X, y, z)
    assert rms(model.effect(X) - effect) < 0.85 * min(rms(by_hand - effect), effect.std() * 1.1)
    low, high = model.effect_interval(X)
    assert np.mean((low < effect) & (effect < high)) > 0.85
    assert np.mean(high - low) < 2 * 1.96 * np.sqrt(4 / 50)


def test_the_first_level_is_named_as_any_other():
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame({"site": rng.choice(list("ABCDE"), n), "age": rng.normal(size=n)})
    z = rng.integers(2, size=n)
    model = sitr.MultiIndexEffect().fit(X, rng.normal(size=n) - 2 * z * (X.site == "A"), z)
    assert model.terms_[0].name == "step in site=A"
    assert any(
        "site=A" in line and "step down" in line for line in str(model.summary()).split("\n")
    )


@pytest.mark.by_chance
def test_near_copies_of_a_modifier_do_not_hide_it(seed):
    rng, n = np.random.default_rng(seed), 1000
    X, z = rng.normal(size=(n, 6)), rng.integers(2, size=n)
    X[:, 1:4] = X[:, :1] + 0.1 * X[:, 1:4]
    model = sitr.MultiIndexEffect().fit(X, (z - 0.5) * 0.45 * X[:, 0] + rng.normal(size=n), z)
    assert rms(model.effect(X) - 0.45 * X[:, 0]) < 0.2


@pytest.mark.by_chance
def test_a_skewed_covariate_is_followed_by_one_index(seed):
    rng, n = np.random.default_rng(seed), 5000
    logs, z = 1.5 * rng.normal(size=(n, 3)), rng.integers(2, size=n)
    effect, X = logs[:, 0] / 2, np.exp(logs)
    model = sitr.SingleIndexEffect().fit(X, z * effect + rng.normal(size=n), z)
    low, high = model.effect_interval(X)
    assert rms(model.effect(X) - effect) < 0.12
    assert np.mean((low < effect) & (effect < high)) > 0.85


def test_a_large_trial_with_a_weak_effect_is_judged_in_six_folds():
    rng, n = np.random.default_rng(0), 13_000
    X, z, noise = rng.normal(size=(n, 2)), rng.integers(2, size=n), rng.normal(size=n)
    for slope, folds in ((0.05, 6), (1, 2)):
        model = sitr.SingleIndexEffect().fit(X, z * slope * X[:, 0] + noise, z)
        assert len(model._fitted.evaluation.folds()) == folds


@pytest.mark.parametrize("options", [{"bandwidth": 40.0}, {"method": "least_squares"}])
def test_a_bandwidth_or_a_method_asks_for_the_papers_index_alone(options):
    X, y, z = with_slope(0)
    assert sitr.SingleIndexEffect(**options).fit(X, y, z, propensity=0.5).form_ == "constant"
    step = 2.0 * (X[:, 0] > 0)
    smooth, sharp = (
        sitr.SingleIndexEffect(**each).fit(X, y + z * step, z, propensity=0.5)
        for each in (options, {})
    )
    assert rms(sharp.effect(X) - step) < 0.7 * rms(smooth.effect(X) - step)


@pytest.mark.by_chance
def test_an_index_of_equal_weights_keeps_them_equal(seed):
    """Were the largest held while the others are shrunk, it would take over a faint index."""
    rng, n, ratios = np.random.default_rng(seed), 3000, []
    for _ in range(6):
        X, z = rng.normal(size=(n, 6)), rng.integers(2, size=n)
        y = (z - 0.5) * 0.2 * X[:, :3].sum(axis=1) ** 2 / 3 + rng.normal(size=n)
        weights = np.abs(sitr.SingleIndexEffect().fit(X, y, z).coef_[:3])
        ratios.append(weights.min() / weights.max())
    assert np.median(ratios) > 0.55


@pytest.mark.parametrize("seed", range(3))
def test_an_outcome_without_noise_is_followed(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(400, 4)), rng.integers(2, size=400)
    model = sitr.MultiIndexEffect().fit(X, X[:, 2] + z * (X[:, 0] + X[:, 1]), z)
    assert rms(model.effect(X) - X[:, 0] - X[:, 1]) < 0.01


@pytest.mark.by_chance
def test_under_a_constant_ratio_intervals_cover_those_at_high_risk(seed):
    rng, n, covered = np.random.default_rng(seed), 2000, []
    for _ in range(6):
        X, z = rng.normal(size=(n, 4)), rng.integers(2, size=n)
        risk = expit(X[:, 0] - 2.5)
        model = sitr.MultiIndexEffect().fit(X, rng.binomial(1, risk * (1 - 0.9 * z)), z)
        low, high = model.effect_interval(X)
        covered.append(((low < -0.9 * risk) & (-0.9 * risk < high))[X[:, 0] > 0.84].mean())
    assert np.mean(covered) > 0.75


def test_the_order_of_the_columns_changes_nothing():
    rng, n = np.random.default_rng(0), 800
    X, z = rng.normal(size=(n, 4)), rng.integers(2, size=n)
    y = X[:, 3] + z * 0.3 * X[:, 0] * (1 + X[:, 1]) + rng.normal(size=n)
    first, second = (sitr.MultiIndexEffect().fit(x, y, z).effect(x) for x in (X, X[:, ::-1]))
    assert rms(first - second) < 1e-3


def test_a_rare_levels_range_holds_its_own_effect():
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame({"site": np.where(np.arange(n) < 60, "A", rng.choice(list("BCD"), n))})
    z = np.arange(n) % 2
    model = sitr.MultiIndexEffect().fit(X, rng.normal(size=n) + 4 * z * (X.site == "A"), z)
    (line,) = (own for own in str(model.summary()).split("\n") if own.startswith("  site=A"))
    assert " at " not in line
    assert float(line.split(" to ")[1].split()[0]) == pytest.approx(4, abs=1)


@pytest.mark.by_chance
def test_a_large_average_effect_does_not_blur_baseline_risk(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(700, 12)), np.arange(700) % 2
    y = (risk := 0.25 * X[:, :6].sum(axis=1)) + z * (20 + risk) + rng.normal(size=700)
    fit = sitr.MultiIndexEffect().fit(X, y, z)._fitted.fit
    assert np.corrcoef(fit.working.rows.held.x @ fit.risk, risk)[0, 1] > 0.96


def in_clusters(seed, count=30, size=40):
    """The effect is 0.3, and most covariates are of the cluster."""
    rng, cluster = np.random.default_rng(seed), np.arange(n := count * size) // size
    X = pd.DataFrame(np.c_[rng.normal(size=(n, 2)), rng.normal(size=(count, 3))[cluster]])
    z = rng.permutation(np.arange(count) % 2)[cluster]
    y = X[0] + 0.3 * z + 0.6 * rng.normal(size=count)[cluster] + rng.normal(size=n)
    return X, y, z, cluster


@pytest.mark.by_chance
def test_a_few_clusters_give_neither_sure_terms_nor_vast_intervals(seed):
    spreads, widths = [], []
    for each in range(6):
        X, y, z, cluster = in_clusters([seed, each])
        model = sitr.MultiIndexEffect().fit(X, y, z, groups=cluster)
        spreads.append(model.effect(X).std())
        widths.append(np.diff(model.effect_interval(X), axis=0).mean())
    se = 2 * np.sqrt((0.6**2 + 1 / 40) / 30)  # of a difference in the clusters' means
    assert np.median(spreads) < se
    assert np.median(widths) < 3 * (2 * 1.96 * se)


@pytest.mark.by_chance
def test_baseline_risk_does_not_draw_aside_an_index_with_which_it_shares_a_covariate(seed):
    rng, n = np.random.default_rng(seed), 20_000
    X, z = rng.normal(size=(n, 5)), rng.integers(2, size=n)
    truth = np.tanh(X[:, 0] - X[:, 1]) + np.abs(X[:, 3] + X[:, 4])
    y = X[:, 2] + np.sin(X[:, 0]) + z * truth + 0.15 * rng.normal(size=n)
    terms = sitr.MultiIndexEffect().fit(X, y, z)._fitted.terms
    first, second = terms[1].direction[:2]
    assert first / second == pytest.approx(-1, abs=0.03)


@pytest.mark.by_chance
def test_a_few_huge_outcomes_at_a_covariates_end_mostly_make_no_step_there(seed):
    """Seven that agree with their arms are no surprise, among all the places for a step."""
    rng, n, largest = np.random.default_rng(seed), 20_000, []
    for _ in range(7):
        X, z, y = rng.normal(size=(n, 3)), rng.integers(2, size=n), rng.normal(size=n)
        top = np.argsort(X[:, 0])[-7:]
        y[top], z[top] = 50 * (-1) ** np.arange(7), 1 - np.arange(7) % 2
        largest.append(np.abs(sitr.MultiIndexEffect().fit(X, y, z).effect(X)).max())
    assert np.median(largest) < 5


@pytest.mark.by_chance
def test_a_line_takes_no_weight_for_a_bend_that_only_the_sums_have_found(monkeypatch, seed):
    """The paper's curve is made to lose, and any smooth curve to be good enough beside the sums."""
    monkeypatch.setattr("sitr.learners.index._links._OPTIMISM", 1e6)
    monkeypatch.setattr("sitr.learners.terms._rival._ENOUGH", (-20.0, -17.0))
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(2000, 10)), rng.integers(2, size=2000)
    truth = (index := X[:, 0] - X[:, 1]) * 0.35 + 0.17 * index**2
    model = sitr.MultiIndexEffect().fit(X, z * truth + rng.normal(size=2000), z)
    assert (model.effect(X) - truth).std() < 0.3  # The best line leaves 0.48.


@pytest.mark.parametrize("design", [None, "strata", "groups"])
def test_the_folds_sums_follow_a_clear_effect_in_any_design(design, seed):
    rng, row = np.random.default_rng(seed), np.arange(1500)
    X, z = rng.normal(size=(1500, 3)), row // 2 % 2 if design == "groups" else row % 2
    X[:, 1] = X[:, 0] + 0.2 * X[:, 1]
    truth, told = 2 * (X[:, 0] > 0.3) + X[:, 2], {design: row // 2} if design else {}
    model = sitr.MultiIndexEffect().fit(X, z * truth + rng.normal(0, 0.5, 1500), z, **told)
    error = model._fitted.held_out.predictions().held[:, 0] - truth
    assert error.std() < truth.std() / 4


@pytest.mark.parametrize("unevenness", [0, 0.5])
def test_a_rows_outcome_does_not_move_its_own_held_out_sum_of_terms(unevenness):
    rng, predictions = np.random.default_rng(0), []
    X, z = rng.normal(size=(800, 4)), np.arange(800) % 2
    noise = rng.normal(size=800) * np.exp(unevenness * X[:, 3])
    y = X[:, 2] + z * (2 * (X[:, 0] > 0) + X[:, 1] ** 2) + noise
    for more in (0, 5):
        model = sitr.MultiIndexEffect().fit(X, y + more * (np.arange(800) == 17), z)
        assert model.form_ == "additive"
        predictions.append(model._fitted.held_out.predictions().held)
    moved = np.abs(predictions[1] - predictions[0])
    assert moved[17] < 1e-4 < 1e-3 < np.median(moved)


def test_one_index_is_not_a_single_covariate_where_a_line_in_several_is_closer(trials):
    """Slight weights beside income, which has 12 values, let a saw-toothed curve fit anything."""
    data = pd.read_csv(trials / "gss_welfare.csv")
    X = data[["age", "polviews", "income", "educ", "marital", "sex"]]
    columns = np.c_[np.ones(len(X)), X]
    slopes = np.linalg.lstsq(np.c_[columns, columns * data[["D"]].to_numpy()], data.Y)[0][7:]
    effect = sitr.SingleIndexEffect().fit(X, data.Y, data.D).effect(X)
    assert np.corrcoef(effect, columns @ slopes)[0, 1] > 0.9


@pytest.mark.by_chance
@pytest.mark.parametrize(("count", "paired"), [(6, False), (12, True), (16, True)])
def test_very_few_or_paired_clusters_give_no_wild_effects(count, paired, seed):
    errors = []
    for each in range(5):
        X, y, z, cluster = in_clusters([seed, each], count)
        y += ((arm := cluster % 2) - z) * 0.3 + arm * X[1]
        strata = cluster // 2 if paired else None
        model = sitr.MultiIndexEffect().fit(X, y, arm, groups=cluster, strata=strata)
        assert np.isfinite(model.effect_interval(X)).all()
        errors.append(rms(model.effect(X) - 0.3 - X[1]))
    assert np.sort(errors)[-2] < 2  # The effect's SD is 1, and the average's error up to 0.5.


@pytest.mark.by_chance
def test_one_indexs_intervals_cover_a_faint_bend_that_is_mostly_a_product(seed):
    covered = []
    for each in range(10):
        rng = np.random.default_rng([seed, each])
        X, z = rng.uniform(-(3**0.5), 3**0.5, (1200, 5)), np.arange(1200) % 2
        effect = 0.11 * (X[:, 0] + X[:, 1]) ** 2
        model = sitr.SingleIndexEffect().fit(X, X[:, 2] + z * effect + rng.normal(size=1200), z)
        low, high = model.effect_interval(X)
        covered.append((low < effect) & (effect < high))
    assert np.mean(covered) > 0.85
