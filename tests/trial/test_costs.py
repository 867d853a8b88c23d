"""Costs that have labels are matched by them."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sitr
from sitr.exceptions import DataWarning

X = np.random.default_rng(0).normal(size=(600, 2))


@cache
def model_for(*arms):
    """Each arm is better than the one before it by 1."""
    position = np.arange(600) % len(arms)
    y = position + np.random.default_rng(1).normal(size=600) / 10
    return sitr.SingleIndexEffect(control=arms[0]).fit(X, y, np.array(arms)[position])


@pytest.mark.parametrize("arms", [("placebo", "low", "high"), (2, 1, 0), (30, 10, 20)])
def test_tables_and_series_are_matched_by_arm_in_any_order(arms):
    costs = {arms[2]: 5.0, arms[0]: 0.0, arms[1]: 0.5}
    columns = {str(arm): [cost] * 3 for arm, cost in costs.items()}
    for cost in (pd.Series(costs), pd.DataFrame(costs, index=range(3)), pl.DataFrame(columns)):
        assert model_for(*arms).recommend(X[:3], cost).tolist() == [arms[1]] * 3


def test_a_series_by_row_is_one_cost_for_each_patient():
    recommended = model_for("a", "b").recommend(X[:3], pd.Series([0, 2, 0]))
    assert recommended.tolist() == ["b", "a", "b"]


@pytest.mark.parametrize(
    ("arms", "cost", "message", "expected"),
    [
        (("a", "b"), [0, 2], "one for each patient", ["b", "a"]),
        ((0, 1, 2), pd.Series([0, 5], pd.Index([0, 1])), "matched by label", [2, 2]),
        ((0, 1, 2), pd.Series([0, 5]), "matched by position", [1, 1]),
        ((0, 1, 2), pd.Series({"first": 0, "second": 5}), "matched by position", [1, 1]),
    ],
)
def test_a_cost_that_can_be_read_two_ways_says_which(arms, cost, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert model_for(*arms).recommend(X[:2], cost).tolist() == expected


def test_a_misspelt_arm_is_refused():
    with pytest.raises(ValueError, match="cost names 'hihg'"):
        model_for("placebo", "low", "high").recommend(X[:3], pd.Series({"low": 1, "hihg": 2}))
