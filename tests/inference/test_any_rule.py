"""The value of any rule, net of costs, against the truth and against IPW by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sitr
from sitr.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
COST, N = {"A": 0.2, "B": 0.6}, 6000


def patients(rng, n):
    return pd.DataFrame({"a": rng.normal(size=n), "site": rng.choice(["p", "q"], n)})


def means(X):
    """Lower is better."""
    base = 2 + X.a / 2
    return pd.DataFrame({"none": base, "A": base - X.a, "B": base - 1.5 * (X.site == "p")})


def under(table, arms):
    return table.to_numpy()[np.arange(len(table)), table.columns.get_indexer(arms)]


def trial(seed):
    X = patients(rng := np.random.default_rng(seed), N)
    arm = rng.choice(["none", "A", "B"], N)
    return X, under(means(X), arm) + rng.normal(size=N), arm


def fit(seed):
    return sitr.MultiIndexEffect(control="none", higher_is_better=False).fit(*trial(seed))


def by_hand(X):
    return np.where(X.site == "p", "B", np.where(X.a > 1, "A", "none"))


NEW = patients(np.random.default_rng(10**6), 100_000)


@pytest.fixture(scope="module")
def model():
    return fit(0)


def assert_near_truth(found, rule, cost):
    net = means(NEW) + pd.Series({"none": 0, "A": 0, "B": 0, **cost})
    value = under(net, rule(NEW)).mean()
    assert found.estimate == pytest.approx(value, abs=4 * found.se)
    assert found.gain == pytest.approx(net.mean().min() - value, abs=4 * found.gain_se)
    assert max(found.se, found.gain_se) < 0.035


def test_the_models_own_rule_is_judged_net_of_costs(model, tmp_path):
    (rule := model.rule(COST)).save(tmp_path / "rule.json")
    found = sitr.policy_value(model, cost=COST)
    assert_near_truth(found, rule.recommend, COST)
    assert found == sitr.policy_value(model, sitr.load(tmp_path / "rule.json"))
    assert found.mean_cost == pytest.approx(
        pd.Series(rule.recommend(trial(0)[0])).map(COST).fillna(0).mean()
    )
    again = sitr.validate(rule, *trial(1))
    assert_near_truth(again, rule.recommend, COST)
    assert again.gain == pytest.approx(sitr.validate(model, *trial(1), cost=COST).gain)


def test_a_budget_is_set_against_what_it_could_buy_for_all(model):
    rule = model.rule(COST, 0.25)
    best = means(NEW)[["none", "A"]].mean().min() - under(means(NEW), rule.recommend(NEW)).mean()
    for found in sitr.policy_value(model, cost=COST, budget=0.25), sitr.validate(rule, *trial(1)):
        assert set(found.gains) == {"none", "A"}
        assert found.gain == pytest.approx(best, abs=4 * found.gain_se)
        assert found.mean_cost == pytest.approx(0.25, abs=0.025)


def test_a_function_and_its_labels_are_judged_alike(model):
    X, y, arm = trial(0)
    found = sitr.policy_value(model, by_hand, cost=COST)
    assert_near_truth(found, by_hand, COST)
    assert found == sitr.policy_value(model, by_hand(X), cost=COST)
    told = {"cost": COST, "higher_is_better": False, "control": "none"}
    again = sitr.validate(by_hand, X, y, arm, **told)
    assert again.estimate == sitr.validate(by_hand(X), X, y, arm, **told).estimate
    assert (again.gain, again.ranking) == (pytest.approx(found.gain, abs=found.gain_se), None)
    followed = y[arm == by_hand(X)]
    plain = sitr.policy_value(model, by_hand)
    assert plain.se < (error := followed.std() / np.sqrt(len(followed))) * 1.02
    assert plain.estimate == pytest.approx(followed.mean(), abs=2 * error)
    assert sitr.policy_value(model, "B").estimate == pytest.approx(
        sitr.arm_table(model).adjusted[2]
    )


def test_costs_may_differ_by_patient(model):
    X = trial(0)[0]
    found = sitr.policy_value(model, cost={"A": 0, "B": np.where(X.a > 0, 9.0, 0)})
    net = means(NEW).assign(B=lambda own: own.B + 9 * (NEW.a > 0))
    assert found.estimate == pytest.approx(net.min(axis=1).mean(), abs=4 * found.se)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table, dict, "array"])
def test_a_function_is_given_the_kind_of_table_that_was_fitted(kind):
    rng, seen = np.random.default_rng(0), []
    columns = {"k": rng.integers(9, size=300), "f": rng.choice(np.float32([0.1, 0.7]), 300)}
    if kind != "array":
        columns |= {"flag": rng.random(300) < 0.5, "site": rng.choice(["p", "q"], 300)}
    X = np.column_stack(list(columns.values())) if kind == "array" else kind(columns)
    model = sitr.SingleIndexEffect().fit(X, rng.normal(size=300), np.arange(300) % 2)
    sitr.policy_value(model, lambda own: seen.append(own) or 1)
    assert type(seen[0]) is type(X)
    for j, name in enumerate(columns):
        ours, theirs = (
            np.asarray(own[:, j] if kind == "array" else own[name]) for own in (*seen, X)
        )
        assert ours.tolist() == pytest.approx(theirs.tolist())
        assert kind is dict or ours.dtype == theirs.dtype


def test_another_outcome_is_compared_with_the_best_single_treatment(model):
    X, _, arm = trial(0)
    rash = pd.Series(np.random.default_rng(5).random(N) < 0.1 + 0.4 * (arm == "B"), name="rash")
    again = sitr.validate(by_hand, *trial(0), outcome=rash, higher_is_better=False)
    for found in sitr.policy_value(model, by_hand, outcome=rash), again:
        assert (found.estimate, found.gain) == pytest.approx((0.3, -0.2), abs=0.04)
        assert all(text in str(found) for text in ("mean of rash", "change from B for all"))
    with pytest.raises(ValueError, match=r"^outcome must hold"):
        sitr.policy_value(model, outcome=rash.where(X.a < 2))


def test_a_card_is_judged_out_of_fold_on_its_own_trial(model, tmp_path):
    card = sitr.simple_rule(model, cost=COST)
    assert sitr.policy_value(model, card).gain == pytest.approx(card.gain)
    card.save(tmp_path / "card.json")
    with pytest.warns(DataWarning, match="are optimistic"):
        sitr.policy_value(model, loaded := sitr.load(tmp_path / "card.json"))
    assert_near_truth(sitr.validate(loaded, *trial(1)), card.recommend, COST)


@pytest.mark.parametrize(
    ("rule", "error", "message"),
    [
        (["A"] * 7, ValueError, "rule has 7 rows"),
        (["C"] * N, ValueError, "in rule, treatment 'C' is not among the arms"),
        ([None] * N, ValueError, "rule must have a value in every row"),
        (lambda X: X.a > 0, ValueError, "in what the rule returns"),
        (lambda X: None, TypeError, "rule must be"),
        ("rule.json", TypeError, r"a rule from sitr\.load"),
    ],
)
def test_what_is_no_rule_is_refused(model, rule, error, message):
    with pytest.raises(error, match=message):
        sitr.policy_value(model, rule)


def rollout(seed, rule, holdout=0.2):
    X = patients(rng := np.random.default_rng(seed), N)
    arm = np.where(rng.random(N) < holdout, "none", given := rule(X))
    chances = {own: (1 - holdout) * (given == own) for own in ("A", "B")}
    chances["none"] = 1 - chances["A"] - chances["B"]
    designs = {"strata": {"strata": given}, "propensity": {"propensity": chances}, "untold": {}}
    designs |= {"sites": {"strata": X.a.round()}}
    designs |= {
        f"by {size}": {"strata": np.char.add(given, (np.arange(N) // size).astype(str))}
        for size in (9, 60)
    }
    return (X, under(means(X), arm) + rng.normal(size=N), arm), designs


@pytest.mark.parametrize("design", ["strata", "propensity", "untold", "sites", "by 9", "by 60"])
@pytest.mark.parametrize("cost", [COST, {"A": 99, "B": 0}])
def test_a_rollout_shows_the_gain_over_its_holdout_and_no_more(model, design, cost):
    rule = model.rule(cost)
    data, designs = rollout(1, rule.recommend)
    with pytest.warns(DataWarning, match="could not have received A"):
        found = sitr.validate(rule, *data, **designs[design])
    net = means(NEW) + pd.Series({"none": 0, **cost})
    value = under(net, rule.recommend(NEW)).mean()
    assert found.estimate == pytest.approx(value, abs=4 * found.se)
    assert found.gains["none"] == pytest.approx(net.none.mean() - value, abs=0.13)
    assert np.isnan([found.gain, found.gains["A"], found.average.estimate[0]]).all()
    assert all(text in str(found) for text in ("gain over none for all", "cannot say whether"))


def test_a_rule_that_was_not_the_one_rolled_out_has_no_value(model):
    data, designs = rollout(1, by_hand)
    with pytest.warns(DataWarning, match="could not have received"):
        assert np.isnan(sitr.validate(model, *data, **designs["propensity"]).estimate)
    with pytest.raises(ValueError, match="above 0 for the arm that was given"):
        sitr.validate(model, *trial(1), **designs["propensity"])


def test_a_rollout_whose_design_is_unknown_is_refused_or_has_a_caution(model):
    data = rollout(1, by_hand)[0]
    with pytest.raises(ValueError, match="as in a rollout"):
        sitr.validate(by_hand, *data, propensity="estimate")
    with pytest.warns(DataWarning, match="out of balance"):
        assert "Caution:" in str(sitr.validate(lambda X: by_hand(X[::-1]), *data))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_rollout_of_doses_shows_no_other_dose(degree):
    rng = np.random.default_rng(0)
    (X, new), dose = rng.normal(size=(2, 1500, 2)), rng.random(1500)
    model = sitr.SingleIndexEffect(dose_degree=degree, dose_range=(0, 1))
    model.fit(X, dose * (1 + X[:, 0] - dose) + rng.normal(0, 0.3, 1500), dose)
    dose = model.recommend(new).round(2) * (rng.random(1500) < 0.8)
    with pytest.warns(DataWarning) as caught:
        found = sitr.validate(model, new, dose + rng.normal(size=1500), dose)
    assert any("the rule's dose or else" in str(each.message) for each in caught)
    assert np.isnan([found.gain, *found.average.estimate]).all()


def test_labels_and_a_functions_index_are_of_the_users_rows():
    X, y, arm = trial(0)
    X.index, counts = X.index[::-1], 1 + np.arange(N) % 2
    y, labels = np.where(np.arange(N) % 7, y, np.nan), pd.Series(by_hand(X), X.index)
    model = sitr.SingleIndexEffect(missing_outcomes="drop").fit(X, y, arm, frequency=counts)
    found = sitr.policy_value(model, labels)
    assert found == sitr.policy_value(model, lambda own: labels[own.index])
    again = sitr.validate(by_hand, X, y, arm, frequency=counts, missing_outcomes="drop")
    assert again.estimate == pytest.approx(found.estimate, abs=found.se)
    with pytest.raises(ValueError, match="different row indexes"):
        sitr.policy_value(model, lambda own: labels[own.index].sort_index())
    assert "which is over the budget" in " ".join(
        str(sitr.policy_value(model, "B", budget=0.1)).split()
    )


def test_small_blocks_that_lack_an_arm_by_chance_still_give_averages(model):
    found = sitr.validate(model, *trial(1), strata=np.arange(N) // 4)
    assert found.not_estimable == ""
    assert found.average.estimate == pytest.approx([0, -0.75], abs=0.2)


def test_two_priorities_are_compared_with_a_paired_error(model):
    X = trial(0)[0]
    blurred = X.a + np.random.default_rng(7).normal(size=N) / 3
    first, second = (sitr.ranking_curve(model, own, arm="A") for own in ("a", blurred))
    gap = sitr.ranking_curve(model, "a", arm="A", against=blurred)
    np.testing.assert_allclose(gap.toc, first.toc - second.toc, atol=1e-12)
    # A normal priority's AUTOC is 0.903 times its covariance with the effect, over its SD.
    assert gap.autoc == pytest.approx(0.903 * (1 - 0.9**0.5), abs=4 * gap.autoc_se)
    assert gap.autoc_se < first.autoc_se / 2
    assert sitr.ranking_curve(model, arm="A", against=-X.a).pvalue < 1e-6
    assert sitr.ranking_curve(model, "a", against="a").autoc_conf_int() == (0, 0)
