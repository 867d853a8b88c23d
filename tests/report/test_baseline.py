"""The report's "Table 1", against pandas."""

import numpy as np
import pandas as pd
import pytest

import sitr
from sitr.estimators._estimator import fitted_state
from sitr.exceptions import DataWarning
from sitr.inference._reporting._baseline import baseline_table

N = 300
ARM = np.arange(N) % 3


def table_of(X, treatment=ARM, dose_degree=None, **design):
    y = np.random.default_rng(1).normal(size=N)
    model = sitr.SingleIndexEffect(dose_degree=dose_degree)
    return baseline_table(fitted_state(model.fit(pd.DataFrame(X), y, treatment, **design)))


def figures(table, key):
    return np.reshape(table.to_dict()[key], (-1, len(table.arms)))


def test_every_covariate_has_its_mean_and_sd_by_assigned_arm():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 40))).add_prefix("lab")
    table = table_of(X)
    np.testing.assert_allclose(figures(table, "mean"), X.groupby(ARM).mean().T, atol=1e-10)
    np.testing.assert_allclose(figures(table, "sd"), X.groupby(ARM).std().T)
    assert set(X) <= set(str(table).split())


def test_weights_apply_to_all_but_the_counts():
    rng = np.random.default_rng(0)
    age, w = np.where(np.arange(N) < 60, np.nan, rng.normal(60, 9, N)), rng.uniform(1, 3, N)
    table, arms = table_of({"age": age}, sample_weight=w), [arm == ARM for arm in range(3)]
    known = [rows & ~np.isnan(age) for rows in arms]
    sds = [np.sqrt(np.cov(age[rows], aweights=w[rows])) for rows in known]
    gaps = [np.average(np.isnan(age[rows]), weights=w[rows]) for rows in arms]
    np.testing.assert_allclose(figures(table, "sd"), [sds, [np.nan] * 3])
    np.testing.assert_allclose(figures(table, "mean")[1], gaps)
    assert figures(table, "n").tolist() == [[80] * 3, [20] * 3]


def test_text_and_a_column_of_0_and_1_have_the_same_denominator():
    rng = np.random.default_rng(0)
    smokes, drinks = (pd.Series(rng.choice([0, 1, np.nan], N)) for _ in range(2))
    table = table_of({"smokes": smokes, "drinks": drinks.map({0: "no", 1: "yes"})})
    for row, column in ((0, smokes), (3, drinks)):
        np.testing.assert_allclose(figures(table, "mean")[row], column.groupby(ARM).mean())
        np.testing.assert_allclose(figures(table, "n")[row], column.groupby(ARM).sum())


def test_a_code_that_the_fit_treats_as_missing_is_not_averaged():
    bmi = pd.Series(np.random.default_rng(0).normal(25, 3, N)).where(np.arange(N) >= 9)
    with pytest.warns(DataWarning, match="999"):
        table = table_of({"bmi": bmi.fillna(999)})
    np.testing.assert_allclose(figures(table, "mean"), [bmi.groupby(ARM).mean(), [0.03] * 3])


def test_a_dates_mean_is_a_date():
    days = pd.to_timedelta(np.arange(N) // 3 % 5 - 2, "D")
    with pytest.warns(DataWarning, match="dates"):
        table = table_of({"entered": pd.Timestamp("2020-03-10") + days})
    assert str(table).count("2020-03-10 (1.42 days)") == 3


def test_ranges_of_dose_are_told_apart():
    x = np.random.default_rng(0).normal(size=N)
    table = table_of({"x": x}, np.tile([0, 1000, 1001, 2500], N // 4), dose_degree=1)
    assert table.arms == ["0 to 1000", "1001 to 2500"]
