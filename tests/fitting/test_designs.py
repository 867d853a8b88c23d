"""Variation is found where it is, and only there, whatever the design."""

import warnings

import numpy as np
import pytest
from fits import rms

import sitr
from sitr.exceptions import DataWarning


def fit(X, y, z, dose_degree=None, **design):
    return sitr.SingleIndexEffect(dose_degree=dose_degree).fit(X, y, z, **design)


@pytest.mark.by_chance
@pytest.mark.parametrize("shape", [np.positive, np.abs], ids=["line", "V"])
def test_pairs_show_an_effect_that_their_own_levels_would_bury(shape, seed):
    rng, pair = np.random.default_rng(seed), np.arange(2000) // 2
    X, z = rng.normal(size=(2000, 3)), np.argsort(rng.random((1000, 2))).ravel()
    effect = shape(X[:, 0] + X[:, 1])
    model = fit(
        X, 10 * rng.normal(size=1000)[pair] + z * effect + rng.normal(size=2000), z, strata=pair
    )
    low, high = model.effect_interval(X)
    assert np.polyfit(effect, model.effect(X), 1)[0] == pytest.approx(1, abs=0.2)
    assert ((low < effect) & (effect < high)).mean() > 0.85


def test_what_clusters_share_by_chance_is_not_selected():
    chosen = []
    for seed in range(8):
        rng, cluster = np.random.default_rng(seed), np.arange(1500) // 50
        X, z = np.c_[rng.normal(size=1500), rng.normal(size=(30, 4))[cluster]], cluster % 2
        y = z * X[:, 0] + rng.normal(size=30)[cluster] + rng.normal(size=1500)
        chosen.append(fit(X, y, z, groups=cluster).coef_ != 0)
    assert np.all(chosen, axis=0)[0]
    assert np.mean(chosen, axis=0)[1:].mean() < 0.2


@pytest.mark.by_chance
def test_a_rare_outcome_shows_a_subgroup_at_both_ends(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(30_000, 3)), rng.integers(2, size=30_000)
    effect = 0.012 * X[:, 1] ** 2
    model = fit(X, rng.random(30_000) < 0.003 + z * effect, z)
    assert rms(model.effect(X) - effect) < 0.5 * effect.std()


@pytest.mark.by_chance
@pytest.mark.parametrize("common", [0, 2.5, 5])
def test_a_dose_fits_where_most_have_one_value(common, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 2))
    dose = np.where(rng.random(2000) < 0.75, common, rng.uniform(0, 5, 2000))
    model = fit(X, dose * (X[:, 0] + 2 - dose / 3) + rng.normal(size=2000) / 2, dose, 2)
    assert model.effect([[1, 0]], dose=3) == pytest.approx(6, abs=0.4)


def test_two_small_strata_of_clusters_still_fit():
    rng, cluster = np.random.default_rng(0), np.arange(400) // 50
    y = 2 * (cluster % 2) + rng.normal(size=400)
    model = fit(rng.normal(size=(400, 2)), y, cluster % 2, groups=cluster, strata=cluster // 4)
    assert sitr.average_effect(model).estimate == pytest.approx(2, abs=3.5 * 0.1)


def test_crossovers_in_a_cluster_trial_are_named():
    rng, cluster = np.random.default_rng(0), np.arange(300) // 15
    z = cluster % 2
    z[[20, 100]] ^= 1
    with pytest.warns(DataWarning, match=r"2 of 20 had more, such as \[101, 106\]"):
        model = fit(rng.normal(size=(300, 2)), rng.normal(size=300), z, groups=cluster + 100)
    with pytest.warns(DataWarning, match="only within clusters"):
        sitr.permutation_test(model, 3)


def test_a_table_of_counts_warns():
    rng = np.random.default_rng(0)
    patients = np.c_[rng.integers(3, size=(5000, 3)), rng.integers(2, size=(5000, 2))]
    table, counts = np.unique(patients, axis=0, return_counts=True)
    with pytest.warns(DataWarning, match="108 patients, not 5,000"):
        fit(table[:, :3], table[:, 3], table[:, 4], sample_weight=counts)


@pytest.mark.parametrize("discrete", [True, False])
def test_whole_sampling_weights_and_small_mixed_clusters_do_not_warn(discrete):
    rng = np.random.default_rng(0)
    X, (y, z) = rng.normal(size=(600, 2)), rng.integers(2, size=(2, 600))
    design = {"sample_weight": rng.integers(1, 4, 600), "groups": np.arange(600) // 2}
    with warnings.catch_warnings(action="error"):
        model = fit(np.sign(X) if discrete else X, y, z, **design)
    assert "300 clusters" in str(model.summary())
