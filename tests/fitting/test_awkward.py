"""Effects and designs that are ordinary in trials, and awkward for a smoother."""

import numpy as np
import pytest
from fits import rms

import sitr


def fit(X, effect, rng, noise=1.0, **design):
    z = rng.integers(2, size=len(X))
    y = X[:, 2] + z * effect + noise * rng.normal(size=len(X))
    return sitr.SingleIndexEffect().fit(X, y, z, **design)


def error_on_binary_covariates(n, seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((n, 6)) < 0.4)
    effect = 1.0 * (X[:, 0] != X[:, 1])
    return rms(fit(X, effect, rng).effect(X) - effect)


@pytest.mark.by_chance
@pytest.mark.parametrize(("n", "bound"), [(3000, 0.2), (30_000, 0.08)])
@pytest.mark.parametrize("seed", range(3))
def test_an_index_of_binary_covariates_survives_the_final_equation(n, bound, seed):
    assert error_on_binary_covariates(n, seed) < bound


def test_an_index_of_binary_covariates_is_never_lost():
    assert error_on_binary_covariates(2000, [19]) < 0.25


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_modifier_is_kept(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.arange(30_000) < 45, rng.normal(size=(30_000, 4))]
    assert fit(X, 0.2 + 2.5 * X[:, 0], rng).effect(X[:45]).mean() > 1.5


@pytest.mark.by_chance
def test_dropped_covariates_do_not_widen_a_wide_trials_intervals(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 150))
    model = fit(X, effect := 2 * (X[:, 0] - X[:, 1]), rng)
    low, high = model.effect_interval(X)
    assert np.median(high - low) < 1.5  # Least squares on the two would give 0.7.
    low, high = model.effect_interval(X, 0.99)
    assert np.mean((low < effect) & (effect < high)) > 0.9


def test_a_steep_curves_tail_does_not_spoil_the_rest_of_a_large_trial():
    # The error varies more between trials than the twofold that backfitting gains, so this stays.
    rng = np.random.default_rng([0])
    X = rng.normal(size=(20_000, 5))
    model = fit(X, effect := np.exp(X[:, 0] - X[:, 1]), rng, noise=0.05)
    assert np.median(np.abs(model.effect(X) - effect)) < 0.005


@pytest.mark.by_chance
def test_a_few_large_sites_do_not_flatten_a_curve_in_their_patients_covariates(seed):
    rng = np.random.default_rng(seed)
    X, site = rng.normal(size=(4000, 4)), np.arange(4000) % 8
    model = fit(X, effect := np.cos(2 * X[:, 0]), rng, groups=site)
    assert rms(model.effect(X) - effect) < 0.25


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_redraw_may_leave_an_arm_empty(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(120, 3)), np.arange(120) >= 5
    chance = 0.97 + 0.01 * np.tanh(X[:, 0])
    model = sitr.SingleIndexEffect().fit(X, rng.normal(size=120), z, propensity=chance)
    assert 0.02 < sitr.permutation_test(model, 199, progress=False).pvalue <= 1


@pytest.mark.parametrize("seed", [1148, 810])
def test_one_patient_in_a_steep_tail_does_not_hide_a_curve(seed):
    trial = sitr.datasets.simulate("sim6", 600, np.random.default_rng([77, seed]))
    squares = (trial.y - trial.baseline(trial.X)) ** 2
    assert squares.max() > 0.6 * squares.sum()
    model = sitr.SingleIndexEffect(dose_degree=2, anchor=0)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    assert model.form_ == "flexible"
    assert model.coef_[1] == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize(
    ("wild", "named"),
    [
        ([9999], "one outcome, 9999, is 100%"),
        ([99999] * 20, "20 outcomes, 99999, are 100%"),
        ([999, 999, 999], "3 outcomes, 999, are 100%"),
        ([-99, 999, 999, -99], "4 outcomes, 999, -99, are 100%"),
    ],
)
def test_outcomes_that_hide_everything_else_are_named(wild, named):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    y = z * X[:, 0] + rng.normal(size=600)
    y[17 : 17 + len(wild)] = wild
    with pytest.warns(sitr.exceptions.DataWarning, match=rf"{named} .*row 17"):
        sitr.SingleIndexEffect().fit(X, y, z)


@pytest.mark.filterwarnings("ignore:too few events")
def test_wild_outcomes_are_named_among_rare_events():
    X, z = np.random.default_rng(0).normal(size=(600, 2)), np.arange(600) % 2
    with pytest.warns(sitr.exceptions.DataWarning, match="2 outcomes, 999, "):
        sitr.SingleIndexEffect().fit(X, np.r_[np.ones(10), 999, 999, np.zeros(588)], z)


@pytest.mark.filterwarnings("error:.*of the variance")
@pytest.mark.filterwarnings("ignore:too few events")
def test_a_few_events_of_like_size_are_not_wild():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(600, 2)), np.arange(600) % 2
    y = np.r_[1, 1, 2, 2, 1, 2, np.zeros(594)]
    assert sitr.SingleIndexEffect().fit(X, y, z).effect(X).shape == (600,)


@pytest.mark.by_chance
@pytest.mark.parametrize("n", [2000, 13_000])
def test_a_line_that_dwarfs_the_noise_is_fitted_to_within_the_noise(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    assert rms(fit(X, 1e4 * X[:, 0], rng).effect(X) - 1e4 * X[:, 0]) < 8 / np.sqrt(n)


@pytest.mark.xfail(reason="the error is twenty times the noise", strict=True)
def test_a_line_that_dwarfs_the_noise_is_never_missed():
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[6]))
    X = rng.normal(size=(2000, 4))
    assert rms(fit(X, 1e4 * X[:, 0], rng).effect(X) - 1e4 * X[:, 0]) < 1


@pytest.mark.by_chance
@pytest.mark.parametrize(("average", "unit"), [(1e7, 1), (0, 1e55)])
def test_neither_a_huge_average_nor_a_huge_unit_hides_a_curve(average, unit, seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(13_000, 4)), rng.integers(2, size=13_000)
    effect = average + np.tanh(2 * X[:, 0] - 2 * X[:, 1])
    model = sitr.SingleIndexEffect().fit(X, unit * (z * effect + rng.normal(size=len(z))), z)
    assert rms(model.effect(X) / unit - effect) < 0.12


def with_rare_levels(seed, n, slope):
    """The last two columns are levels of one row, as a missing value makes, and of two."""
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, 2)), rng.integers(2, size=n)
    y = slope * z * (X[:, 0] - X[:, 1]) + rng.normal(size=n)
    return np.c_[X, np.arange(n) == 0, np.arange(n) // 2 == 1], y, z


def test_a_level_of_one_row_is_no_evidence_of_heterogeneity():
    X, y, z = with_rare_levels(0, 60_000, 0)
    y[0] = 2
    plain, wider = (sitr.SingleIndexEffect().fit(own, y, z) for own in (X[:, :2], X))
    assert sitr.heterogeneity_test(wider).pvalue > sitr.heterogeneity_test(plain).pvalue / 2


@pytest.mark.parametrize("seed", range(4))
def test_a_level_of_a_row_or_two_stays_out_of_the_index(seed):
    assert not sitr.SingleIndexEffect().fit(*with_rare_levels(seed, 1500, 0.5)).coef_[2:].any()


def test_a_level_that_a_sample_lacks_is_judged_alike_in_any_unit():
    X, y, z = with_rare_levels(0, 120_000, 0.3)
    X = np.c_[X, np.arange(len(y))[:, None] == np.arange(4, 9)]
    small, large = (sitr.SingleIndexEffect().fit(X, unit * y, z) for unit in (1, 1000))
    np.testing.assert_allclose(large.coef_, small.coef_, atol=1e-6)


@pytest.mark.by_chance
def test_two_unalike_rows_of_a_level_are_not_blamed_on_the_form(seed):
    X, y, z = with_rare_levels(seed, 20_000, 0.5)
    y[2:4], z[2:4] = [2.5, -2.5], [1, 0]
    assert sitr.specification_test(sitr.SingleIndexEffect().fit(X, y, z)).missed == []


@pytest.mark.by_chance
@pytest.mark.parametrize("seed", range(3))
def test_levels_that_a_sample_barely_has_are_not_blamed_on_the_form(seed):
    X, y, z = with_rare_levels(seed, 20_000, 0.3)
    levels = np.arange(len(y))[:, None] // 8 == np.arange(20)
    model = sitr.SingleIndexEffect().fit(np.c_[X[:, :2], levels], y, z)
    assert sitr.specification_test(model).pvalue > 0.01


def test_a_rare_first_level_leaves_the_other_coefficients_errors_alone():
    X, y, z = with_rare_levels(1, 20_000, 0.3)
    columns, sex = {"a": X[:, 0], "b": X[:, 1]}, np.array(["f", "m"])[np.arange(len(y)) % 2]
    plain, stray = (
        sitr.SingleIndexEffect().fit(columns | {"sex": own}, y, z)
        for own in (sex, np.where(X[:, 3], "?", sex))
    )
    assert not stray.coef_[2:].any()  # One that is selected shares its doubt, by the scaling.
    np.testing.assert_allclose(stray.coef_se_[:2], plain.coef_se_[:2], rtol=0.2)
