import numpy as np
import pandas as pd
import pytest
from scipy.stats import f_oneway, norm

import sitr
from sitr.exceptions import DataWarning

N = 1500


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 10, N),
            "sex": rng.choice(["f", "m", None], N, p=[0.45, 0.45, 0.1]),
            "smoker": rng.integers(2, size=N),
        }
    )
    arm, weights = rng.choice(["a", "b", "c"], N), rng.integers(4, size=N) * 0.7
    y = ((arm == "b") - 1.0 * (arm == "c")) * (X.age - 60) / 10 + rng.normal(size=N)
    plain, weighed = (
        sitr.SingleIndexEffect().fit(X, y, arm, sample_weight=w) for w in (None, weights)
    )
    return X, arm, weights, plain, weighed


def test_groups_are_the_means_of_their_scores(trial):
    X, _, weights, _, model = trial
    found, scores = sitr.average_effect(model, by="sex"), sitr.effect_scores(model)
    assert found.groups == ["f", "m", "missing"]
    for g, name in enumerate(found.groups):
        rows = (X.sex.fillna("missing") == name) & (weights > 0)
        assert found.n[g] == rows.sum()
        np.testing.assert_allclose(found.estimate[g], np.average(scores[rows], 0, weights[rows]))
    np.testing.assert_allclose(sitr.average_effect(model, by=X.sex).conf_int(), found.conf_int())
    assert pd.DataFrame(found.to_dict()).shape == (6, 7)


def test_numbers_are_cut_where_their_labels_say(trial):
    X, *_, model, _ = trial
    found = sitr.average_effect(model, by="age")
    cuts = [float(label.split()[-1]) for label in found.groups[:-1]]
    np.testing.assert_allclose(cuts, X.age.quantile([0.25, 0.5, 0.75]), atol=0.1)
    assert found.n.tolist() == np.bincount(np.searchsorted(cuts, X.age)).tolist()
    assert found.pvalue < 1e-6
    assert len(sitr.average_effect(model, "age", n_groups=3).groups) == 3
    assert sitr.average_effect(model, "smoker").groups == [0, 1]
    assert sitr.average_effect(model, np.arange(N) % 7).groups == list(range(7))


def test_the_test_is_an_analysis_of_variance_of_the_scores():
    rng = np.random.default_rng(0)
    X, y, z = rng.normal(size=(3000, 2)), rng.normal(size=3000), rng.integers(2, size=3000)
    model, group = sitr.SingleIndexEffect().fit(X, y, z), rng.integers(4, size=3000)
    scores = sitr.effect_scores(model)[:, 0]
    expected = f_oneway(*(scores[group == g] for g in range(4))).pvalue
    assert sitr.average_effect(model, group).pvalue == pytest.approx(expected, abs=0.03)


def test_a_group_without_an_arm_has_no_effect_of_it(trial):
    X, arm, _, model, _ = trial
    group = np.where((X.smoker == 1) & (arm != "c"), "no c", "rest")
    with pytest.warns(DataWarning, match="left out of the test.*no c"):
        found = sitr.average_effect(model, group)
    assert np.isnan(found.estimate).tolist() == [[False, True], [False, False]]
    z = np.diff(found.estimate[:, 0]) / np.hypot(*found.se[:, 0])
    assert found.pvalue == pytest.approx(2 * norm.sf(abs(z[0])), abs=0.01)
    assert "leaves out what could not be estimated in no c" in " ".join(repr(found).split())
    with pytest.warns(DataWarning):
        assert "cannot be compared" in repr(sitr.average_effect(model, arm))


def test_ratios_in_groups_are_near_the_crude_ones():
    rng = np.random.default_rng(0)
    X, z = rng.integers(2, size=(8000, 2)), rng.integers(2, size=8000)
    y = rng.random(8000) < 0.2 * np.where(X[:, 0], 2, 0.7) ** z
    found = sitr.average_effect(sitr.SingleIndexEffect(scale="ratio").fit(X, y, z), "x0")
    risks = pd.Series(y).groupby([X[:, 0], z]).mean().unstack()
    np.testing.assert_allclose(found.estimate[:, 0], risks[1] / risks[0], rtol=0.03)
    assert found.pvalue < 1e-6


def test_bad_groupings_are_named(trial):
    X, *_, model, _ = trial
    for by, message in (
        ("height", "not among the covariates"),
        (["age", "sex"], "one covariate at a time"),
        ([1, 2], "by has 2 rows"),
        (np.arange(N), "limit is 100 groups"),
        (X.sex.sort_values(), "index"),
    ):
        with pytest.raises(ValueError, match=message):
            sitr.average_effect(model, by)


@pytest.mark.parametrize("options", [{}, {"cost": 0.5}])
def test_a_profile_is_the_users_columns_by_recommended_arm(trial, options):
    X, _, weights, _, model = trial
    found, given = sitr.profile_table(model, **options), model.recommend(X, **options)
    columns = X.assign(
        **{f"sex: {name}": X.sex.fillna("(missing)") == name for name in ("f", "m", "(missing)")}
    )
    assert found.rows == ["age", "sex: f", "sex: m", "sex: (missing)", "smoker"]
    assert found.groups == sorted(set(given[weights > 0]))
    for arm, values in zip(found.groups, found.values.T, strict=True):
        expected = np.average(columns[found.rows].astype(float), 0, weights * (given == arm))
        np.testing.assert_allclose(values, expected)


def test_a_profile_under_a_budget_is_of_the_allocation(trial):
    X, *_, model, _ = trial
    found = pd.DataFrame(sitr.profile_table(model, budget=0.2).to_dict()).set_index("covariate")
    expected = X.age.groupby(sitr.allocate(model, X, 0.2)).mean()
    np.testing.assert_allclose(found.loc["age", expected.index].astype(float), expected)


def test_groups_are_not_compared_by_fewer_clusters_than_differences():
    rng = np.random.default_rng(0)
    X, y, z = rng.normal(size=(N, 2)), rng.uniform(size=N), rng.integers(2, size=N)
    model = sitr.SingleIndexEffect().fit(X, y, z, groups=np.arange(N) // 75)
    assert np.isnan(sitr.average_effect(model, np.arange(N) % 30).pvalue)
    assert sitr.average_effect(model, np.arange(N) % 3).pvalue > 0
