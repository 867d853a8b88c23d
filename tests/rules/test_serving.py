"""A rule that holds its costs, and decides one row at a time."""

import json
import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sitr
from sitr.exceptions import DataWarning, ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
COST = {"A": 1, "B": 3}


def three_arms(seed, n=6000):
    """Lower is better. A takes off a, and B takes off 2 + 2b."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    arm = rng.choice(["none", "A", "B"], n)
    return X, X.c - (arm == "A") * X.a - (arm == "B") * (2 + 2 * X.b) + rng.normal(size=n), arm


def fit(seed):
    return sitr.MultiIndexEffect(control="none", higher_is_better=False).fit(*three_arms(seed))


@pytest.fixture(scope="module")
def model():
    return fit(0)


def reloaded(rule, folder):
    rule.save(folder / "rule.json")
    return sitr.load(folder / "rule.json")


def test_a_saved_rule_gives_each_arm_where_it_is_worth_its_cost(model, tmp_path):
    rule, X = reloaded(model.rule(COST), tmp_path), three_arms(1)[0]
    best = np.array(["none", "A", "B"])[np.argmax([0 * X.a, X.a - 1, 2 * X.b - 1], axis=0)]
    assert np.mean(rule.recommend(X) == best) > 0.93
    np.testing.assert_array_equal(rule.recommend(X), model.recommend(X, COST))
    np.testing.assert_array_equal(rule.recommend(X, 0), model.recommend(X))
    assert (rule.cost, rule.budget, rule.threshold) == ({"none": 0, **COST}, None, None)


@pytest.mark.parametrize("budget", [0, 0.3, 1.5])
def test_a_budget_is_spent_on_new_rows_as_it_would_be_on_a_batch(model, budget, tmp_path):
    rule, X = reloaded(model.rule(COST, budget), tmp_path), three_arms(1, 50_000)[0]
    spent = pd.Series(given := rule.recommend(X)).map({"none": 0, **COST})
    assert spent.mean() == pytest.approx(budget, abs=4.5 * spent.std() / np.sqrt(6000))
    assert np.mean(given == sitr.allocate(model, X, budget, COST)) > 0.97
    assert [rule.recommend(row)[0] for row in X[:200].to_dict("records")] == list(given[:200])


def test_a_budget_that_is_more_than_is_needed_treats_only_those_who_benefit(model):
    X = three_arms(1)[0]
    np.testing.assert_array_equal(model.rule(COST, 3).recommend(X), model.recommend(X))


def test_tied_patients_draw_a_lot_that_is_their_own(tmp_path):
    rng = np.random.default_rng(0)
    X, new = (pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]) for n in (4000, 20_000))
    X["sex"], new["sex"] = (rng.choice(["f", "m"], len(own)) for own in (X, new))
    z = np.arange(4000) % 2
    model = sitr.MultiIndexEffect().fit(
        X, z * (1.0 + (X.sex == "f")) + rng.normal(0, 1e-9, 4000), z
    )
    given = (rule := reloaded(model.rule(budget=0.2), tmp_path)).recommend(new)
    assert given.mean() == pytest.approx(0.2, abs=0.03)
    assert not given[new.sex == "m"].any()
    np.testing.assert_array_equal(rule.recommend(new[::-1]), given[::-1])
    assert np.mean(rule.recommend(new.astype({"a": "float32", "b": "float32"})) == given) > 0.999


def test_a_budget_that_like_patients_cannot_share_is_said_to_be_underspent():
    rng = np.random.default_rng(0)
    X, z = rng.integers(2, size=(2000, 1)), np.arange(2000) % 2
    model = sitr.MultiIndexEffect().fit(X, z * (1 + X[:, 0]) + rng.normal(size=2000), z)
    with pytest.warns(DataWarning, match="spends only 0 of a budget of 0.2"):
        assert not model.rule(budget=0.2).recommend(X).any()


@pytest.mark.parametrize(("degree", "budget"), [(1, 0.2), (2, 0.2), (2, 0)])
def test_a_mean_dose_is_kept_to(degree, budget, tmp_path):
    rng = np.random.default_rng(0)
    X, dose = rng.normal(size=(3000, 2)), rng.random(3000)
    y = dose * (2 + X[:, 0]) - (degree - 1) * 2 * dose**2 + rng.normal(0, 0.3, 3000)
    model = sitr.SingleIndexEffect(dose_degree=degree, dose_range=(0, 1)).fit(X, y, dose)
    doses = reloaded(model.rule(budget=budget), tmp_path).recommend(X)
    assert doses.mean() == pytest.approx(budget, abs=0.004)
    if degree == 1:
        assert np.mean(doses == (X[:, 0] > norm.ppf(0.8))) > 0.95


def test_a_ratios_budget_goes_by_the_absolute_benefit():
    rng = np.random.default_rng(0)
    X, z = rng.uniform(0, 1, size=(20_000, 2)), np.arange(20_000) % 2
    y = rng.random(20_000) < (0.05 + 0.8 * X[:, 0]) / (1 + z)
    model = sitr.SingleIndexEffect(scale="ratio", higher_is_better=False).fit(X, y, z)
    given = model.rule(budget=0.3).recommend(X)
    assert (given.mean(), X[given == 1, 0].mean()) == pytest.approx((0.3, 0.85), abs=0.1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"cost": {"A": np.arange(6000)}}, "one cost for each arm"),
        ({"cost": {"C": 1}}, "cost names 'C'"),
        ({"budget": -1}, "even the cheapest"),
        ({"budget": np.inf}, "must be finite"),
        ({"budget": "half"}, "must be a number"),
    ],
)
def test_terms_that_no_rule_can_hold_are_refused(model, terms, message):
    with pytest.raises(ValueError, match=message):
        model.rule(**terms)


@pytest.fixture(scope="module")
def one_column():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"other": rng.normal(size=1500), "age": rng.uniform(40, 80, 1500)})
    z = np.arange(1500) % 2
    y = X.other + z * (X.age - 60) / 5 + rng.normal(0, 1e-3, 1500)
    return sitr.SingleIndexEffect().fit(X, y, z), X, y, z


def test_a_rule_needs_only_the_columns_that_it_uses(one_column, tmp_path):
    model, X, y, z = one_column
    rule = reloaded(model.rule(budget=0.3), tmp_path)
    assert rule.covariates == ["age"]
    for given in (X[["age"]], X.assign(other="broken"), X.to_numpy(), {"age": X.age.to_numpy()}):
        assert np.mean(rule.recommend(given) == (X.age > 68)) > 0.95
        np.testing.assert_allclose(rule.effect(given), model.effect(X))
    with pytest.warns(DataWarning, match="the patients that the rule was fitted to"):
        assert sitr.validate(rule, X[["age"]], y, z).gain > 0.5
    for lacking in (
        lambda: rule.recommend(X[["other"]]),
        lambda: rule.expected_outcome(X[["age"]]),
    ):
        with pytest.raises(ValueError, match="lacks columns"):
            lacking()
    with pytest.raises(ValueError, match="X has 1 columns"):
        rule.recommend(X[["age"]].to_numpy())


def test_a_rule_that_treats_all_alike_needs_no_column(one_column):
    _, X, _, z = one_column
    rule = sitr.SingleIndexEffect().fit(X, X.other + z, z).rule()
    assert (rule.covariates, rule.recommend({"id": ["p", "q"]}).tolist()) == ([], [1, 1])


@pytest.mark.parametrize("rows", [1, 1500])
def test_a_feed_that_broke_is_named_and_a_sound_one_is_not(one_column, rows):
    rule, X = one_column[0].rule(), one_column[1][:rows]
    with pytest.warns(DataWarning, match="'age' is missing in"):
        rule.recommend(X.assign(age=np.nan))
    for age in (X.age * 12, X.age / 100):
        with pytest.warns(ExtrapolationWarning) as caught:
            rule.recommend(X.assign(age=age))
        assert any("'age' is far outside the trial's 40 to 80" in str(w.message) for w in caught)
    with warnings.catch_warnings(action="error"):
        rule.recommend(X.assign(other=np.nan))
        rule.recommend(pd.concat([X, X[:1].assign(age=np.nan)]))


def test_a_pickle_holds_the_document_and_no_private_class(model):
    rule, X = model.rule(COST, 0.5), three_arms(1, 300)[0]
    rule.note = "the user's own"
    texts = [arg for _, arg, _ in pickletools.genops(pickle.dumps(rule)) if isinstance(arg, str)]
    assert [text for text in texts if len(text) < 99 and "sitr" in text] == ["sitr"]
    assert json.loads(max(texts, key=len))["format"] == "sitr-rule"
    copy = pickle.loads(pickle.dumps(rule))
    assert (copy.note, *copy.recommend(X)) == (rule.note, *rule.recommend(X))


@pytest.mark.parametrize("kind", ["budget", "card"])
def test_no_changed_bit_alters_a_prediction_in_silence(one_column, kind, tmp_path, seed):
    model, X, *_ = one_column
    rule = model.rule(0.5, 0.1) if kind == "budget" else sitr.simple_rule(model)
    rule.save(path := tmp_path / "rule.json")
    saved, expected, refused = path.read_bytes(), rule.recommend(X), 0
    bits = np.random.default_rng(seed).integers(8 * len(saved), size=300)
    start, end = saved.index(b'"version"'), saved.index(b'"checksum"')
    for bit in [*bits, *range(8 * start, 8 * start + 104), *range(8 * end, 8 * end + 104)]:
        changed = bytearray(saved)
        changed[bit // 8] ^= 1 << bit % 8
        path.write_bytes(changed)
        try:
            np.testing.assert_array_equal(sitr.load(path).recommend(X), expected)
        except ValueError:
            refused += 1
    assert refused > 400
    path.write_text(json.dumps(json.loads(saved), indent=4, sort_keys=True), newline="\r\n")
    np.testing.assert_array_equal(sitr.load(path).recommend(X), expected)
