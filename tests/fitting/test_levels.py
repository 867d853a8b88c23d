"""A text column has no reference level: nothing that is estimated depends on its levels' names."""

import dask
import numpy as np
import pandas as pd
import pytest
from partitioned import as_table

import sitr
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.nuisance._training import Training
from sitr.rows import _assemble
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")


def trial(seed=0, n=800, sites=12, arms=2, main=1.0, index=0.0, harm=2.0):
    """Site 0 is harmed by the last arm."""
    rng = np.random.default_rng(seed)
    site, x, z = rng.permutation(n) % sites, rng.normal(size=(n, 3)), rng.integers(arms, size=n)
    effect = 0.5 - harm * (site == 0) + index * np.sin(x[:, 0] - x[:, 1])
    baseline = x[:, 0] + main * (rng.normal(size=sites)[site] + x[:, 2] * (site == 0))
    return x, site, baseline + (z == arms - 1) * effect + rng.normal(size=n), z


def tables(x, site, nested=False, gaps=False):
    """Site 0 sorts first in one table, and last in the other."""
    for names in (np.arange(site.max() + 1), np.arange(site.max() + 1)[::-1]):
        X, names = pd.DataFrame(x, columns=["a", "b", "c"]), np.char.mod("s%02d", names)
        X = X.assign(region=names[site // 4]) if nested else X
        yield X.assign(site=pd.Series(names[site]).mask(gaps & (np.arange(len(x)) % 7 == 3)))


def answers(model, X):
    log_p = np.log(sitr.heterogeneity_test(model).pvalue + 1e-300)
    return np.r_[model.effect(X).ravel(), np.ravel(sitr.average_effect(model).estimate), log_p]


def assert_names_do_not_matter(model, both, *given, **design):
    first, last = (answers(model.fit(X, *given, **design), X) for X in both)
    np.testing.assert_allclose(first, last, atol=1e-5)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("index", [0, 1.5])
@pytest.mark.parametrize("main", [0, 1])
def test_names_do_not_matter(main, index, arms):
    x, site, y, z = trial(arms=arms, main=main, index=index)
    assert_names_do_not_matter(sitr.SingleIndexEffect(), tables(x, site), y, z)


def test_names_do_not_matter_to_a_sum_of_terms():
    x, site, y, z = trial(index=1.5)
    assert_names_do_not_matter(sitr.MultiIndexEffect(), tables(x, site), y, z)


@pytest.mark.parametrize("sites", [2, 3])
def test_names_of_few_levels_do_not_matter(sites):
    x, site, y, z = trial(sites=sites, index=3)
    assert_names_do_not_matter(sitr.SingleIndexEffect(), tables(x, site), y, z)


@pytest.mark.parametrize(("nested", "gaps"), [(True, False), (False, True)])
def test_names_do_not_matter_where_levels_are_redundant_or_missing(nested, gaps):
    x, site, y, z = trial(index=1.5)
    assert_names_do_not_matter(sitr.SingleIndexEffect(), tables(x, site, nested, gaps), y, z)


def test_names_do_not_matter_with_clusters():
    x, site, y, z = trial(index=1.5)
    groups = 100 * site + np.arange(len(y)) % 35
    assert_names_do_not_matter(sitr.SingleIndexEffect(), tables(x, site), y, z, groups=groups)


def test_names_do_not_matter_to_the_censoring_and_response_models():
    (x, site, y, z), rng = trial(), np.random.default_rng(1)
    time, end = rng.exponential(np.exp(y / 2)), rng.exponential(np.where(site == 0, 1.5, 6))
    model, observed = sitr.SingleIndexEffect(horizon=1), np.minimum(time, end)
    assert_names_do_not_matter(model, tables(x, site), observed, z, event=time <= end)
    y[rng.random(len(y)) < np.where(site == 0, 0.5, 0.1)] = np.nan
    model = sitr.SingleIndexEffect(missing_outcomes="weight")
    assert_names_do_not_matter(model, tables(x, site), y, z)


def assert_has_each_level(held, X):
    """One covariate is each level's indicator, with its share in place of a missing value."""
    levels = held.one_hot.expand(held.x)[:, held.one_hot.is_level]
    indicators = pd.get_dummies(X[["region", "site"]]).astype(float)
    indicators.loc[X.site.isna(), indicators.columns.str.startswith("site")] = np.nan
    indicators = indicators.fillna(indicators.mean())
    count = indicators.shape[1]
    assert levels.shape[1] == count
    assert np.corrcoef(indicators.T, levels.T)[:count, count:].max(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("gaps", [False, True])
def test_every_level_is_a_covariate(gaps):
    x, site, y, z = trial()
    X, weights = next(tables(x, site, True, gaps)), 1 + np.arange(len(y)) % 3
    model = sitr.SingleIndexEffect().fit(X, y, z, sample_weight=weights)
    assert_has_each_level(model._fitted.held, X)


def test_names_do_not_matter_on_partitions(monkeypatch):
    monkeypatch.setattr(_assemble, "_USUAL_ROWS", 14_000)
    (x, site, y, z), found = trial(n=30_000, harm=0.5), []
    for X in tables(x, site, nested=True):
        table = as_table(X.assign(y=y, arm=z))
        with dask.config.set(scheduler="synchronous"):
            model = sitr.SingleIndexEffect().fit_partitions(table, covariates=list(X))
            found.append(answers(model, X))
        held = model._fitted.held
        assert held.n < len(y)
        assert_has_each_level(held, X.iloc[pd.Index(y).get_indexer(held.y)])
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.by_chance
def test_the_first_level_enters_an_index_alone(seed):
    x, site, y, z = trial(seed, n=1200, harm=3)
    X = next(tables(x, site))
    effect = sitr.SingleIndexEffect().fit(X, y, z).effect(X)
    assert effect[site == 0].mean() == pytest.approx(-2.5, abs=0.7)
    assert np.ptp(pd.Series(effect).groupby(site).mean()[1:]) < 0.05


@pytest.mark.by_chance
def test_levels_that_differ_only_in_outcome_are_no_heterogeneity(seed):
    x, site, y, z = trial(seed, harm=0)
    model = sitr.SingleIndexEffect().fit(next(tables(x, site)), y, z)
    assert sitr.heterogeneity_test(model).pvalue > 0.05


def test_a_rare_indicator_gains_no_more_than_its_rows_can_give():
    """The outcome is noise, so three rows and the average make a chi-squared on four."""
    rng = np.random.default_rng(0)
    X, z = np.c_[rng.normal(size=300), np.arange(300) < 3], rng.integers(2, size=300)
    z[:3] = 1
    rows = Rows(sitr.SingleIndexEffect().fit(X, rng.normal(size=300), z)._fitted.held)
    turns = np.linspace(-0.3, 0.3, 61)
    found = Candidates.of(rows.held.normalise(np.c_[turns, np.ones(61)]))
    for noise in rng.normal(size=(10, 300)):
        assert Profiler.of(Training.of_all_rows(rows, ByRow(noise)), 1).gain(found).max() < 30
