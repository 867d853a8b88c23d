import numpy as np
import pytest
from fits import fitted
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import sitr
from sitr.rules._budget import Options, allocate_within
from sitr.trial._basis import Arms


def most_benefit(benefit, cost, budget):
    """Solve the linear programme, in which a patient may be shared between (m, arms) treatments."""
    m, arms = benefit.shape
    each = np.kron(np.eye(m), np.ones(arms))
    return -linprog(
        -benefit.ravel(), cost.reshape(1, -1), [m * budget + 1e-9], each, np.ones(m)
    ).fun


def assert_within_one_patient(given, benefit, cost, budget):
    rows, best = np.arange(len(given)), most_benefit(benefit, cost, budget)
    assert cost[rows, given].mean() <= budget + 1e-9
    assert benefit[rows, given].sum() >= best - np.ptp(benefit, axis=1).max() - 1e-6


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 4), st.booleans(), st.floats(0, 1))
def test_an_allocation_is_within_one_patient_of_the_optimum(seed, m, k, ties, share):
    rng = np.random.default_rng(seed)
    benefit, cost = 2 * rng.normal(0.5, size=(m, k)), rng.uniform(-0.5, 3, (m, k + 1))
    benefit, cost = (benefit.round(), cost.round()) if ties else (benefit, cost)
    budget = cost.min(axis=1).mean() + share * np.ptp(cost, axis=1).mean()
    given = allocate_within(Options.of(Arms(tuple(range(k + 1))), benefit, cost), budget, rng)
    assert_within_one_patient(given, np.insert(benefit, 0, 0, axis=1), cost, budget)


def test_a_model_and_its_saved_rule_allocate_arms_by_their_costs(tmp_path):
    trial, model = fitted("sim5")
    X, own = trial.X[:100], np.random.default_rng(0).uniform(1, 3, 100)
    given = sitr.allocate(model, X, 0.4, {1: 1, 2: own})
    benefit = np.insert(model.effect(X), 0, 0, axis=1)
    assert_within_one_patient(given, benefit, np.c_[0 * own, 1 + 0 * own, own], 0.4)
    model.save(tmp_path / "rule.json")
    loaded = sitr.load(tmp_path / "rule.json")
    np.testing.assert_array_equal(sitr.allocate(loaded, X, 0.4, {1: 1, 2: own}), given)
    np.testing.assert_array_equal(sitr.allocate(model, X, np.inf), model.recommend(X))
    with pytest.warns(sitr.exceptions.DataWarning, match=r"cost leaves out \[2\]"):
        sitr.allocate(model, X, 0.4, {1: 1})


def test_doses_are_as_good_as_the_best_on_a_grid():
    trial, model = fitted("sim6")
    X, grid = trial.X[:40], np.linspace(trial.treatment.min(), trial.treatment.max(), 41)
    benefit = np.column_stack([model.effect(X, dose) for dose in grid])
    doses = sitr.allocate(model, X, 0.15)
    best = most_benefit(benefit, np.tile(grid, (40, 1)), 0.15)
    assert doses.mean() <= 0.15
    assert model.effect(X, doses).sum() >= best - np.ptp(benefit, axis=1).max()


@pytest.mark.by_chance
def test_ties_are_a_lottery_that_a_seed_repeats(seed):
    trial, model = fitted("constant", 600, seed)
    first, again, other = (
        sitr.allocate(model, trial.X[:100], 0.29, random_state=s) for s in (0, 0, 1)
    )
    assert first.sum() == other.sum() == 29
    assert (first == again).all()
    assert (first != other).any()
    assert first[29:].any()


def test_a_budget_that_nothing_fits_is_refused():
    trial, model = fitted("sim3")
    with pytest.raises(ValueError, match="cheapest treatments cost 2 a patient"):
        sitr.allocate(model, trial.X, 1, {0: 2, 1: 3})
    with pytest.raises(ValueError, match="budget must be a number"):
        sitr.allocate(model, trial.X, "a fifth")


@pytest.mark.parametrize("higher", [True, False])
def test_the_curve_is_what_allocations_gain(higher):
    trial, model = fitted("sim3", higher_is_better=higher)
    curve = sitr.budget_curve(model, budget=[0, 0.1, 0.3, 1])
    benefit = trial.effect(trial.X) * (1 if higher else -1)
    truth = [np.mean(benefit * sitr.allocate(model, trial.X, own)) for own in curve.budget]
    assert (np.abs(curve.gain - truth) <= 3.5 * curve.se).all()
    assert curve.se.max() < 0.2 * truth[-1]


@pytest.mark.by_chance
def test_under_a_constant_effect_the_curve_is_the_averages_line(seed):
    model = fitted("constant", 600, seed)[1]
    curve, average = sitr.budget_curve(model, 4), sitr.average_effect(model)
    np.testing.assert_allclose(curve.gain, curve.budget / 4 * average.estimate, atol=1e-9)
