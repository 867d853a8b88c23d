"""Inputs that trip libraries of this kind, each with its right result."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from fits import fitted, simulate
from scipy import stats

import sitr
from sitr import SingleIndexEffect
from sitr.exceptions import DataWarning, ExtrapolationWarning

N = 400
TRIAL = simulate("sim2", N, 3)
X, Y, Z = TRIAL.X, TRIAL.y, TRIAL.treatment
COLUMNS = {"age": X[:, 0], "weight": X[:, 1], "score": X[:, 2]}
SITES = ["north", "south", "east", "west"] * (N // 4)


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"])
def table(request):
    return lambda **columns: request.param({**COLUMNS, **columns})


def fit(X=X, y=Y, treatment=Z, settings=None, **design):
    return SingleIndexEffect(**settings or {}).fit(X, y, treatment, **design)


@pytest.fixture(scope="module")
def plain():
    return fit()


def with_gaps(values, every=10):
    return [
        None if i % every == 0 else value for i, value in enumerate(np.asarray(values).tolist())
    ]


@pytest.mark.parametrize("labels", [("drug A", "drug B"), (False, True), (1, 2), (0.5, 1.5)])
def test_any_labels_give_the_same_fit_and_come_back(table, plain, labels):
    data = table(arm=[labels[z] for z in Z], y=Y)
    model = fit(table(), data["y"], data["arm"])
    np.testing.assert_allclose(model.effect(table()), plain.effect(X), atol=1e-7)
    recommended = model.recommend(table()).tolist()
    assert recommended == [labels[z] for z in plain.recommend(X)]
    assert type(recommended[0]) is type(labels[0])
    assert f"the control is {labels[0]}" in str(model.summary())


@pytest.mark.parametrize(
    "make",
    [
        lambda v, order: pd.Series(pd.Categorical(v, [*order, "unused"])),
        lambda v, order: pd.Categorical(v, order),
        lambda v, order: pl.Series(v, dtype=pl.Enum(order)),
        lambda v, order: pa.table(pd.DataFrame({"a": pd.Categorical(v, order, ordered=True)}))["a"],
    ],
)
def test_categorical_order_picks_the_control(plain, make):
    model = fit(treatment=make(np.where(Z, "drug", "placebo").tolist(), ["placebo", "drug"]))
    assert model.arms_.tolist() == ["placebo", "drug"]
    np.testing.assert_array_equal(model.effect(X), plain.effect(X))


def test_an_unknown_control_lists_the_arms():
    with pytest.raises(ValueError, match=r"control is 'x', which is not among the arms \[0, 1\]"):
        fit(settings={"control": "x"})


def test_ten_arms_give_nine_columns_in_order():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(1500, 2)), rng.integers(0, 10, 1500)
    model = fit(x, arm + 0.1 * rng.normal(size=1500), arm, {"control": 4})
    assert model.arms_.tolist() == [4, 0, 1, 2, 3, 5, 6, 7, 8, 9]
    np.testing.assert_allclose(model.effect(x).mean(axis=0), model.arms_[1:] - 4, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treatment": np.ones(N)}, "one arm only"),
        ({"treatment": np.arange(N) % 36}, "36 different values.*dose_degree"),
        ({"treatment": np.arange(N) < 3}, "arm True has 3"),
        ({"treatment": with_gaps(Z)}, "treatment must have a value in every row; 40 rows.*row 0"),
        (
            {"treatment": [np.nan, *np.where(Z, "a", "b").tolist()[1:]]},
            "treatment must have a value",
        ),
        ({"treatment": Z[1:]}, "treatment has 399 rows, but X has 400"),
        ({"y": with_gaps(Y)}, "y must hold an outcome that is not missing or infinite; 40 rows"),
        ({"y": np.r_[Y[:7], np.inf, Y[8:]]}, "1 row does not.*row 7"),
        ({"y": np.ma.array(Y, mask=np.arange(N) == 2)}, "1 row does not.*row 2"),
        ({"y": np.where(Z, "yes", "no")}, "y must hold numbers"),
        ({"y": Y * 1e200}, "too extreme a scale"),
        ({"y": np.ones(N)}, "y is 1.0 in every row"),
        ({"X": X[:, 0]}, "reshape"),
        ({"X": X[:0]}, "X has no rows"),
        ({"X": np.ones((N, 2))}, "every covariate in X is constant"),
        ({"X": np.where(X.max() == X, np.inf, X)}, "column 'x.' must be finite"),
        ({"y": pd.date_range("2020", periods=N)}, "y holds dates"),
        ({"X": pd.DataFrame({"a": [*X[1:, 0], "n/a"]})}, "'a' mixes numbers and text.*row 399"),
        ({"X": np.zeros((N, 1001))}, "1001 columns, and the limit is 1000"),
        ({"propensity": 0}, "strictly between 0 and 1; got 0"),
        ({"propensity": np.r_[1, np.full(N - 1, 0.5)]}, "strictly between 0 and 1; 1 row"),
        ({"propensity": 50}, "not a percentage"),
        ({"propensity": np.full((N, 2), 0.4)}, "sum to 1 over the arms; 400 rows"),
        ({"propensity": {0: 0.5, 2: 0.5}}, r"each of the arms \[0, 1\]"),
        ({"propensity": np.full(7, 0.5)}, "got shape"),
        ({"sample_weight": -np.ones(N)}, "sample_weight must be 0 or more"),
        ({"strata": Z}, "strata restate the treatment"),
        ({"groups": Z}, "each arm needs 3 clusters"),
        ({"settings": {"dose_degree": 2}}, "needs at least 3 different doses"),
        ({"settings": {"dose_degree": 99}}, "the limit is 10"),
        ({"settings": {"dose_degree": 1, "dose_range": (1, 0)}}, "dose_range must be"),
        ({"settings": {"method": "best"}}, "method must be one of"),
        ({"settings": {"bandwidth": -1}}, "bandwidth"),
        ({"settings": {"baseline": "forest"}}, "baseline must be"),
        ({"settings": {"anchor": "age"}}, "not among the columns"),
        ({"settings": {"g_star": np.sin}}, "method='u_only'"),
        ({"settings": {"n_jobs": 0}}, "n_jobs must be"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**arguments)


def test_a_refused_fit_leaves_the_earlier_one(plain):
    model = copy.deepcopy(plain)
    with pytest.raises(ValueError, match="one arm"):
        model.fit(X, Y, np.ones(N))
    np.testing.assert_array_equal(model.effect(X), plain.effect(X))


def test_every_form_of_propensity_gives_the_same_fit():
    trial = simulate("sim4", N, 0)
    e = trial.propensity
    both = np.column_stack([1 - e, e])
    forms = [
        e,
        pd.Series(e),
        both,
        {1: e, 0: 1 - e},
        lambda _: both,
        pd.DataFrame({1: e, 0: 1 - e}),
    ]
    first, *others = (fit(trial.X, trial.y, trial.treatment, propensity=form) for form in forms)
    for other in others:
        np.testing.assert_array_equal(other.coef_, first.coef_)


def test_a_series_of_chances_is_matched_by_arm():
    with pytest.warns(DataWarning, match="arm 1 a share of 0.800"):
        fit(propensity=pd.Series({1: 0.8, 0: 0.2}))


def test_a_dose_takes_a_distribution_or_its_moments():
    trial = simulate("sim6", N, 0)
    forms = [stats.uniform(), stats.uniform(np.zeros(N), 1), np.tile(1 / np.arange(2, 6), (N, 1))]
    first, *others = (
        fit(trial.X, trial.y, trial.treatment, {"dose_degree": 2}, propensity=form)
        for form in forms
    )
    for other in others:
        np.testing.assert_allclose(other.coef_, first.coef_, atol=1e-6)


def test_each_propensity_stays_with_its_row_under_folds_and_bootstrap():
    # Allocation follows a large baseline that is not adjusted for, so a stray propensity shows.
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(2000, 2)), index=rng.permutation(2000))
    e = 0.15 + 0.7 * (x[0] > 0)
    z = e > rng.random(2000)
    model = fit(x, 3 * (x[0] > 0) + z, z, {"baseline": None}, propensity=e)
    low, high = sitr.bootstrap(model, 99).band([0.0], 0.99)
    assert low < 1 < high < 1.6
    assert sitr.policy_value(model).estimate == pytest.approx(2.5, abs=0.3)


def test_a_propensity_far_from_the_data_warns_with_both():
    with pytest.warns(DataWarning, match=rf"0\.200, but the data show {Z.mean():.3f}"):
        fit(propensity=0.2)


def test_a_reversed_propensity_warns():
    trial = simulate("constant", N, 0)
    with pytest.warns(DataWarning, match="0.750 where it is above its average"):
        fit(trial.X, trial.y, trial.treatment, propensity=1 - trial.propensity)


@pytest.mark.parametrize("lacking", [0, 2])
def test_a_stratum_that_lacks_an_arm_says_nothing_on_it(lacking):
    rng = np.random.default_rng(1)
    site, arm = np.array(SITES), rng.integers(0, 3, N)
    arm[(site == "east") & (arm == lacking)] = 1
    model = fit(y=arm + 50 * (site == "east") + rng.normal(size=N) / 5, treatment=arm, strata=site)
    np.testing.assert_allclose(model.effect(X).mean(axis=0), [1, 2], atol=0.3)
    assert f"Strata that lack arm {lacking}: east. They say nothing" in str(model.summary())


@pytest.mark.parametrize(
    "name", ["y", "treatment", "propensity", "strata", "sample_weight", "groups"]
)
def test_pandas_rows_are_never_paired_by_position(name):
    with pytest.raises(ValueError, match=f"{name} and X have different row indexes"):
        fit(pd.DataFrame(COLUMNS), **{name: pd.Series(Z, index=np.arange(N)[::-1])})


def test_columns_are_matched_by_name(table):
    model = fit(table())
    other = {"extra": pd.date_range("2020", periods=N), **dict(reversed(COLUMNS.items()))}
    for frame in (pd.DataFrame(other), pl.from_pandas(pd.DataFrame(other)), pa.table(other)):
        np.testing.assert_array_equal(model.effect(frame), model.effect(table()))
    assert model.feature_names_in_.tolist() == list(COLUMNS)
    with pytest.raises(ValueError, match=r"lacks columns.*\['weight'\]"):
        model.effect(pd.DataFrame(other).drop(columns="weight"))
    with pytest.raises(ValueError, match="X has 2 columns, but the model was fitted on 3"):
        model.effect(X[:, :2])


def test_text_is_encoded_and_an_unseen_level_warns(table):
    gain = 3.0 * (np.array(SITES) == "south")
    model = fit(table(site=SITES), Z * gain + Y / 5)
    assert model.get_feature_names_out().tolist()[3:] == ["site=north", "site=south", "site=west"]
    assert np.abs(model.effect(table(site=SITES)) - gain).mean() < 0.3
    with pytest.warns(DataWarning, match="'site' has levels unseen.*'moon'"):
        assert np.isfinite(model.effect(table(site=["moon"] * N))).all()


def test_missing_covariates_are_imputed_and_counted(table):
    gappy = table(age=with_gaps(X[:, 0]), site=with_gaps(SITES, 8), smoker=with_gaps(Y > 0.1, 50))
    model = fit(gappy)
    assert {"age (missing)", "site (missing)"} <= set(model.get_feature_names_out())
    assert "age 40, site 50, smoker 8" in " ".join(str(model.summary()).split())
    assert np.isfinite(model.effect(gappy)).all()


def test_a_value_missing_only_at_prediction_is_the_training_mean(table):
    model = fit(table())
    expected = model.index(table(age=np.full(N, X[:, 0].mean())))
    np.testing.assert_allclose(model.index(table(age=[None] * N)), expected)


def test_pandas_nullable_columns_are_read():
    frame = pd.DataFrame(
        {**COLUMNS, "n": with_gaps(Z * 0 + np.arange(N) % 5), "b": with_gaps(Y > 0, 7)}
    )
    expected = fit(frame.astype(float)).coef_
    for backend in ("numpy_nullable", "pyarrow"):
        np.testing.assert_allclose(fit(frame.convert_dtypes(dtype_backend=backend)).coef_, expected)


def test_redundant_columns_are_set_aside_by_name(table):
    dummies = {f"site_{name}": np.array(SITES) == name for name in ("north", "south", "east")}
    clean = fit(table(**dummies))
    extra = {"site_west": np.array(SITES) == "west", "one": np.full(N, 0.1), "months": 12 * X[:, 0]}
    with pytest.warns(DataWarning, match="'one' is constant; 'site_west' is a comb.*'months' dupl"):
        model = fit(table(**dummies, **extra))
    np.testing.assert_allclose(model.coef_se_, clean.coef_se_, rtol=1e-6)
    assert len(model.get_feature_names_out()) == len(model.coef_)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (2.0 * Z, "'leak' restates the treatment"),
        ([f"{'ab'[z]}{i % 2}" for i, z in enumerate(Z)], "'leak' restates the treatment"),
        ([f"id{i}" for i in range(N)], "'leak' is text with 400 different values"),
    ],
)
def test_a_column_that_cannot_be_a_covariate_is_named(table, column, message):
    with pytest.raises(ValueError, match=message):
        fit(table(leak=column))


@pytest.mark.filterwarnings("ignore::sitr.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("regularize", [True, False])
@pytest.mark.parametrize(
    "x",
    [X[:, :1], 1.0 * (X > 0.5), 1.0 * (X[:, :1] > 0.5), (3 * X).round()],
    ids=str.split("one binary lone ties"),
)
def test_few_or_coarse_covariates_work(x, regularize):
    gain = 2 * x[:, 0] - 1
    model = fit(
        x,
        Z * gain + np.random.default_rng(0).normal(size=N) / 5,
        settings={"regularize": regularize},
    )
    assert np.abs(model.effect(x) - gain).mean() < 0.12
    assert np.isfinite([*model.effect_interval(x)]).all()
    assert np.isfinite(model.coef_se_).all()


def test_units_and_offsets_change_no_recommendation(plain):
    rescaled = X * [1e-6, 1e9, 1] + [0, 0, 1e6]
    model = fit(rescaled, Y + 1e6)
    np.testing.assert_array_equal(model.recommend(rescaled), plain.recommend(X))
    np.testing.assert_allclose(fit(y=Y * 1e-9).effect(X) * 1e9, plain.effect(X), atol=1e-6)


def test_a_code_that_swamps_its_column_warns():
    with pytest.warns(DataWarning, match="one value of 'x0' makes up nearly all.*row 0"):
        fit(np.vstack([[99999, 0.5, 0.5], X[1:]]))


def test_an_outcome_without_noise_is_fitted_exactly():
    np.testing.assert_allclose(fit(y=2.0 * Z).effect(X), 2)


def test_more_covariates_than_patients():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(120, 200)), np.arange(120) % 2
    y = 3 * z * x[:, 7] + rng.normal(size=120) / 2
    model = fit(x, y, z)
    assert np.argmax(np.abs(model.coef_)) == 7
    assert np.isfinite(model.coef_se_).all()
    with pytest.raises(ValueError, match="120 patients cannot support 200 covariates"):
        fit(x, y, z, {"regularize": False})


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        np.int32,
        np.asfortranarray,
        read_only,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        np.ndarray.tolist,
    ],
)
def test_array_layouts_give_the_same_result_and_are_left_alone(convert):
    arrays = [(100 * X).round(), (100 * Y).round(), 1.0 * Z]
    given = [convert(array.copy()) for array in arrays]
    np.testing.assert_array_equal(fit(*given).coef_, fit(*arrays).coef_)
    for before, after in zip(arrays, given, strict=True):
        np.testing.assert_array_equal(after, before)


def test_changing_the_inputs_afterwards_does_not_change_the_model(plain):
    arrays = [X.copy(), Y.copy(), Z.copy()]
    model = fit(*arrays)
    for array in arrays:
        array[...] = 0
    assert str(model.summary()) == str(plain.summary())


@pytest.mark.parametrize("n", [1000, 70_000])
def test_n_jobs_changes_no_bit(n):
    (trial, one), (_, two) = (fitted("u_shaped", n, n_jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(one.coef_se_, two.coef_se_)
    np.testing.assert_array_equal(one.effect(trial.X), two.effect(trial.X))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))])
@pytest.mark.parametrize("name", ["sim2", "sim6"])
def test_models_and_results_can_be_pickled_and_copied(duplicate, name):
    trial, model = fitted(name)
    np.testing.assert_array_equal(duplicate(model).recommend(trial.X), model.recommend(trial.X))
    functions = [
        sitr.heterogeneity_test,
        sitr.policy_value,
        sitr.calibration_table,
        sitr.assignment_table,
    ]
    functions += [
        lambda m: sitr.bootstrap(m, 5),
        lambda m: sitr.permutation_test(m, 5),
        type(model).summary,
    ]
    for function in functions:
        result = function(model)
        assert str(duplicate(result)) == str(result) == str(function(duplicate(model)))
    np.testing.assert_array_equal(
        duplicate(trial).effect(trial.X, trial.dose_degree),
        trial.effect(trial.X, trial.dose_degree),
    )


def test_far_beyond_the_data_the_effect_is_flat_and_warns(plain):
    with pytest.warns(ExtrapolationWarning, match="2 of 2 patients"):
        near, far = plain.effect([[0, 0, 50], [0, 0, 5e6]])
    assert near == far
    assert abs(far) < 3
    with warnings.catch_warnings(action="error"):
        plain.effect(X)
