"""Sums that are made a block of units at a time are those of dense algebra on all rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from sitr import _blocks
from sitr.inference._wald import wald
from sitr.nuisance._aipw import BlockScores
from sitr.trial.design._centring import WithinStrata
from sitr.trial.design._design import Design
from sitr.trial.design._randomization import Randomization

N = 600
DESIGNS = {
    "rows": (None, None),
    "clusters": (7, None),
    "pairs": (None, 2),
    "sites": (None, 100),
    "clusters in sites": (5, 100),
    "clusters across strata": (7, 60),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_blocks, "_CELLS", 2**11)


def shuffled_design(rng, cluster, stratum, n=N, k=2):
    place, weights = rng.permutation(n), rng.gamma(3, size=n)
    clusters, strata = (size and place // size for size in (cluster, stratum))
    propensity = Randomization(np.full((1, k), 1 / (k + 1)), None, True)
    return Design(n, propensity, weights / weights.mean(), clusters, strata)


def less_means(values, codes, w):
    totals = pd.DataFrame(np.c_[values * w[:, None], w]).groupby(codes).transform("sum").to_numpy()
    return values - totals[:, :-1] / totals[:, -1:]


@pytest.mark.parametrize("name", [name for name, sizes in DESIGNS.items() if sizes[1]])
def test_blocks_lose_the_means_of_whole_strata(name):
    rng = np.random.default_rng(0)
    design, values = shuffled_design(rng, *DESIGNS[name]), rng.normal(size=(N, 3))
    found = np.full((N, 3), np.nan)
    for block, _, centred in WithinStrata(design, values.__getitem__, 3, design.w):
        found[block.rows] = centred
    np.testing.assert_allclose(found, less_means(values, design.strata, design.w), atol=1e-12)


@pytest.mark.parametrize("name", DESIGNS)
def test_groups_means_have_the_sandwich_covariance(name):
    rng = np.random.default_rng(0)
    design, groups = shuffled_design(rng, *DESIGNS[name]), rng.integers(4, size=N)
    (effect, loading), noise, w = rng.normal(size=(2, N, 2)), rng.uniform(-1, 1, N), design.w
    sizes = np.bincount(groups, w)
    scores = BlockScores(design, effect + 1e4, loading, noise)
    found = scores.sums(lambda rows: (np.eye(2), None), sizes, groups).estimate()

    share = (np.eye(4)[groups] * w[:, None] / sizes).repeat(2, axis=1)
    fitted, loading = np.tile(effect, 4), np.tile(loading, 4)
    units = np.arange(N) if design.units is None else design.units
    own, members, restoring = share * loading, np.eye(units.max() + 1)[units].T, 1
    if design.strata is not None:
        common = loading * w[:, None] / N
        within = less_means(special := (own - common) / w[:, None], design.strata, w)
        own = common + within * w[:, None] / np.maximum(0.4, (w @ within**2) / (w @ special**2))
        mass = pd.Series(w).groupby([units, design.strata]).transform("sum").to_numpy()
        left = 1 - mass / np.bincount(design.strata, w)[design.strata]
        restoring = np.where(left < 1e-9, 1, left) ** -0.5
    value = (share * fitted).sum(axis=0) + noise @ own
    errors = members @ (share * (fitted - value) + own * (noise * restoring)[:, None])
    errors /= np.sqrt(1 - members @ share)
    np.testing.assert_allclose(found.value - 1e4, value, atol=1e-9)
    np.testing.assert_allclose(found.covariance, errors.T @ errors, atol=1e-10)


@pytest.mark.parametrize("name", ["rows", "clusters", "sites"])
def test_no_row_has_a_column_for_every_group(name):
    rng, n, k, count = np.random.default_rng(0), 3000, 5, 40
    design, groups = shuffled_design(rng, *DESIGNS[name], n, k), rng.integers(count, size=n)
    scores = BlockScores(design, *rng.normal(size=(2, n, k)), rng.normal(size=n))
    tracemalloc.start()
    scores.sums(lambda rows: (np.eye(k), None), np.bincount(groups, design.w), groups)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * k * count / 2


def test_walds_statistic_is_that_of_the_differences():
    rng, family = np.random.default_rng(0), np.repeat([0, 1, 3], [40, 1, 25])
    value, errors = rng.normal(size=66), rng.normal(size=(66, 200))
    covariance, steps = errors @ errors.T, np.diff(np.eye(66), axis=0)[np.diff(family) == 0]
    precision = steps.T @ np.linalg.inv(steps @ covariance @ steps.T) @ steps
    statistic, parts = wald(value, lambda rows: rows @ covariance, family)
    assert statistic == pytest.approx(value @ precision @ value)
    np.testing.assert_allclose(parts, np.diag(covariance @ precision), atol=1e-10)
    assert wald(value, lambda rows: rows @ errors[:, :30] @ errors[:, :30].T, family) is None
