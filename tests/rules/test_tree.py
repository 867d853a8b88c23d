import itertools

import numpy as np
import pandas as pd
import pytest
from fits import fitted
from hypothesis import given
from hypothesis import strategies as st

import sitr
from sitr.rules._tree import Split, best_trees


def brute_force(X, rewards, depth, least):
    """Return the most that any tree gets of (n, actions) rewards."""
    sides = (column > cut for column in X.T for cut in np.unique(column)[:-1] if depth)
    splits = (
        sum(brute_force(X[own], rewards[own], depth - 1, least) for own in (s, ~s))
        for s in sides
        if min(s.sum(), (~s).sum()) >= least
    )
    return max(itertools.chain([rewards.sum(axis=0).max()], splits))


def action(tree, row):
    while isinstance(tree, Split):
        tree = tree.above if row[tree.column] > tree.cut else tree.below
    return tree


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(1, 2),
    st.integers(1, 13),
)
def test_the_search_equals_brute_force(seed, p, k, depth, least):
    rng = np.random.default_rng(seed)
    X, values = rng.integers(4, size=(24, p), dtype=np.uint8), rng.normal(size=(k, 24)).round(1)
    tree, rewards = best_trees(list(X.T), values, depth, least)[-1], np.insert(values.T, 0, 0, 1)
    found = sum(own[action(tree, row)] for own, row in zip(rewards, X, strict=True))
    assert found == pytest.approx(brute_force(X, rewards, depth, least))


@pytest.fixture(scope="module")
def clinic():
    rng, n = np.random.default_rng(0), 4000
    X = pd.DataFrame(
        {
            "age": rng.integers(30, 90, n),
            "site": pd.Categorical(
                rng.choice(["east", "north", "west"], n), ["none", "east", "north", "west"]
            ),
            "weight": np.where(rng.random(n) < 0.2, np.nan, rng.normal(70, 9, n)),
        }
    )
    return X, rng.choice(["drug", "placebo"], n), rng.normal(0, 0.5, n)


def fit(clinic, helped, **options):
    X, arm, noise = clinic
    y = (arm == "drug") * np.where(helped, 1, -1) + noise
    return sitr.MultiIndexEffect(control="placebo", **options).fit(X, y, arm)


def test_the_card_is_in_the_users_terms_and_needs_only_its_columns(clinic):
    X = clinic[0]
    model = fit(clinic, helped := (X.age > 64) & (X.site == "north"))
    card = sitr.simple_rule(model)
    assert all(text in repr(card) for text in ("if age > 64:", "if site is north:", "give drug"))
    np.testing.assert_array_equal(card.recommend(X[["site", "age"]]) == "drug", helped)
    assert card.gain == pytest.approx(helped.mean(), abs=3.5 * card.gain_se)
    assert card.full_gain == sitr.policy_value(model).gain
    assert len(sitr.simple_rule(model, 1).covariates) <= 1
    with pytest.warns(sitr.exceptions.DataWarning, match="match no level on the card"):
        assert card.recommend({"site": ["North"], "age": [80]}) == ["placebo"]
    with pytest.warns(sitr.exceptions.DataWarning, match="age is missing in 1 rows"):
        card.recommend({"site": ["north"], "age": [np.nan]})


def test_a_card_may_ask_what_is_missing_and_lower_may_be_better(clinic):
    X = clinic[0]
    card = sitr.simple_rule(fit(clinic, X.weight.isna(), higher_is_better=False))
    leaves = {
        "patients": ["weight is missing", "weight is not missing"],
        "treatment": ["placebo", "drug"],
    }
    assert card.to_dict() == leaves
    np.testing.assert_array_equal(card.recommend(X) == "placebo", X.weight.isna())


def test_among_many_covariates_it_finds_the_two():
    rng = np.random.default_rng(0)
    X, z = rng.integers(5, size=(3000, 60)), rng.integers(2, size=3000)
    helped = (X[:, 41] > 1) & (X[:, 57] > 1)
    model = sitr.SingleIndexEffect().fit(X, z * (2 * helped - 1) + rng.normal(size=3000), z)
    np.testing.assert_array_equal(sitr.simple_rule(model).recommend(X), helped)


@pytest.mark.by_chance
@pytest.mark.parametrize(("seed", "regularize"), [(0, True), (1, True), (2, False), (3, False)])
def test_noise_gets_no_split(seed, regularize):
    rng = np.random.default_rng(seed)
    X, y, z = rng.normal(size=(500, 6)), rng.normal(size=500), rng.integers(2, size=500)
    card = sitr.simple_rule(sitr.SingleIndexEffect(regularize=regularize).fit(X, y, z))
    assert (card.covariates, card.gain, np.ptp(card.recommend(X))) == ([], 0, 0)


@pytest.mark.parametrize("depth", [0, 3, 1.5, True, None])
def test_the_depth_is_one_or_two(depth):
    with pytest.raises(ValueError, match="max_depth must be 1 or 2"):
        sitr.simple_rule(fitted("sim3")[1], depth)
