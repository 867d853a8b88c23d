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


@pytest.fixture(scope="module")
def shops():
    rng, n = np.random.default_rng(0), 4000
    X = pd.DataFrame({"shop": rng.choice(list("ABCDEFGH"), n), "member": rng.random(n) < 0.3})
    X["score"] = rng.choice(np.float32([0.1, 0.2, 0.3]), n)
    return X, rng.choice(["drug", "placebo"], n), rng.normal(0, 0.5, n)


def test_a_card_asks_of_sets_and_booleans_and_is_saved(shops, tmp_path):
    X = shops[0]
    helped = X.shop.isin(list("BCF")) & ~X.member
    (card := sitr.simple_rule(fit(shops, helped))).save(tmp_path / "card.json")
    assert all(text in repr(card) for text in ("shop is one of", "member is True"))
    for own in (card, sitr.load(tmp_path / "card.json")):
        np.testing.assert_array_equal(own.recommend(X[["shop", "member"]]) == "drug", helped)
    assert sum(leaf.n for leaf in card.leaves if leaf.treatment == "drug") == helped.sum()
    for leaf in card.leaves:
        truth = 1 if leaf.treatment == "drug" else -1
        assert leaf.effect == pytest.approx([truth], abs=4 * leaf.se[0])
    with pytest.warns(sitr.exceptions.ExtrapolationWarning, match="'member' is far outside"):
        card.recommend(X.assign(member=X.member + 1))
    with pytest.raises(ValueError, match="only its decisions"):
        sitr.load(tmp_path / "card.json").effect(X)


def test_a_cut_in_single_precision_holds_in_double(shops):
    card = sitr.simple_rule(fit(shops, shops[0].score > 0.15))
    for kind in (np.float32, np.float64):
        assert card.recommend({"score": kind([0.1, 0.2, 0.3])}).tolist() == [
            "placebo",
            *["drug"] * 2,
        ]


def test_a_cost_moves_the_cut_and_a_least_leaf_holds_it_back(clinic):
    X, arm, noise = clinic
    model = sitr.SingleIndexEffect(control="placebo").fit(
        X, (arm == "drug") * X.age / 10 + noise, arm
    )
    assert sitr.simple_rule(model).covariates == []
    card = sitr.simple_rule(model, cost=7.95)
    assert np.mean((card.recommend(X) == "drug") == (X.age >= 80)) > 0.97
    assert card.gain == pytest.approx(np.maximum(X.age / 10 - 7.95, 0).mean(), abs=4 * card.gain_se)
    for least in (1000, 0.25):
        sizes = [leaf.n for leaf in sitr.simple_rule(model, cost=7.95, min_leaf=least).leaves]
        assert 1000 <= min(sizes) < 1150
    with pytest.raises(ValueError, match="min_leaf"):
        sitr.simple_rule(model, min_leaf=0)


@pytest.mark.by_chance
def test_a_card_splits_where_that_is_likely_to_gain_though_no_test_shows_it(seed):
    """The best rule gains 0.16, by one split."""
    gains, rng = [], np.random.default_rng(seed)
    for _ in range(12):
        X, z, new = rng.normal(size=(500, 6)), np.arange(500) % 2, rng.normal(size=(5000, 6))
        model = sitr.MultiIndexEffect().fit(X, 0.4 * z * X[:, 0] + rng.normal(size=500), z)
        gains.append(np.mean((sitr.simple_rule(model).recommend(new) - 0.5) * 0.4 * new[:, 0]))
    assert np.mean(gains) > 0.08
