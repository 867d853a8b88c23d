"""Labels, orders and identifiers survive whichever library holds them."""

import datetime
import sqlite3
import warnings
from collections import namedtuple
from contextlib import closing
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from fits import simulate
from scipy import sparse
from scipy.stats import sem

import sitr
from sitr.exceptions import DataWarning
from sitr.trial.tables._tables import read_table

N = 300
TRIAL = simulate("sim2", N, 3)
FRAME = pd.DataFrame(TRIAL.X, columns=["age", "weight", "score"])
ARMS = np.array(["placebo", "drug"])[TRIAL.treatment]
DECLARED = pd.Categorical(ARMS, ["placebo", "drug"], ordered=True)


def fit(X=FRAME, treatment=TRIAL.treatment, **design):
    return sitr.SingleIndexEffect().fit(X, TRIAL.y, treatment, **design)


@pytest.fixture(scope="module")
def model():
    return fit()


def arrow_backed(array):
    return pd.Series(array, dtype=pd.ArrowDtype(array.type))


@pytest.mark.parametrize(
    "arms",
    [
        pd.CategoricalIndex(DECLARED),
        pa.array(DECLARED),
        pa.chunked_array([pa.array(DECLARED[:9]), pa.array(DECLARED[9:])]),
        pa.record_batch({"arm": pa.array(DECLARED)}),
        arrow_backed(pa.array(DECLARED)),
        pl.Series(ARMS, dtype=pl.Enum(["placebo", "drug"])),
    ],
    ids=lambda arms: type(arms).__name__,
)
def test_a_declared_order_is_kept(model, arms):
    own = fit(treatment=arms)
    assert own.arms_.tolist() == ["placebo", "drug"]
    np.testing.assert_allclose(own.effect(FRAME), model.effect(FRAME))


@pytest.mark.parametrize(
    "encode",
    [
        lambda arms: pa.array(arms).dictionary_encode(),
        lambda arms: arrow_backed(pa.array(arms).dictionary_encode()),
        lambda arms: pl.Series(arms, dtype=pl.Categorical),
    ],
)
def test_the_order_of_first_appearance_is_no_order(encode):
    arms = ["z" if arm == ARMS[0] else "a" for arm in ARMS]
    assert fit(treatment=encode(arms)).arms_.tolist() == ["a", "z"]


@pytest.mark.parametrize(
    ("convert", "rows"),
    [
        (pa.RecordBatch.from_pandas, 5),
        (lambda frame: frame.to_records(), 5),
        (lambda frame: frame.to_dict("list"), 5),
        (lambda frame: frame.to_dict("records"), 5),
        (lambda frame: list(frame.itertuples()), 5),
        (lambda frame: [row for _, row in frame.iterrows()], 5),
        (lambda frame: frame.iloc[0], 1),
        (lambda frame: frame.iloc[0].to_dict(), 1),
        (lambda frame: next(frame.itertuples()), 1),
        (lambda frame: frame.to_records()[0], 1),
    ],
)
def test_whatever_has_labels_is_matched_by_them(model, convert, rows):
    shuffled = FRAME[:5].assign(note="x")[["score", "note", "age", "weight"]]
    np.testing.assert_allclose(model.effect(convert(shuffled)), model.effect(FRAME[:rows]))
    with pytest.raises(ValueError, match=r"lacks columns .*\['age'\]"):
        model.recommend(convert(shuffled.rename(columns={"age": "years"})))


def test_a_series_is_still_one_covariate():
    model = fit(FRAME.age)
    np.testing.assert_array_equal(model.effect(FRAME.age), model.effect(FRAME))


@pytest.mark.parametrize("prefix", ["", "p_"])
@pytest.mark.parametrize("table", [pd.DataFrame, pa.record_batch])
def test_a_table_of_chances_is_matched_by_arm(table, prefix):
    chance = 0.4 + 0.1 * np.tanh(FRAME.age.to_numpy())
    named = table({f"{prefix}drug": chance, f"{prefix}placebo": 1 - chance})
    own = fit(treatment=DECLARED, propensity=named)
    np.testing.assert_allclose(own.coef_, fit(propensity=chance).coef_)


def test_chances_with_other_names_warn():
    with pytest.warns(DataWarning, match="matched by position"):
        fit(propensity=pd.DataFrame({"a": [0.5] * N, "b": 0.5}))


GROUP = np.arange(N) // 30
DAYS = np.datetime64("2024-03-01") + GROUP
NAMES = {
    "numpy days": DAYS,
    "nanoseconds": DAYS.astype("M8[ns]"),
    "polars dates": pl.Series(DAYS),
    "arrow dates": pa.array(DAYS),
    "zoned": pd.Series(DAYS.astype("M8[s]")).dt.tz_localize("UTC"),
    "date objects": [datetime.date(2024, 3, 1 + g) for g in GROUP],
    "long": 10**17 + GROUP,
    "longer": [10**25 + int(g) for g in GROUP],
    "past int64": [2**63 - 5 + int(g) for g in GROUP],
    "decimal": [Decimal(10**17 + int(g)) for g in GROUP],
}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("role", ["strata", "groups"])
def test_dates_and_long_numbers_name_groups(kind, role):
    np.testing.assert_allclose(fit(**{role: NAMES[kind]}).coef_se_, fit(**{role: GROUP}).coef_se_)


@pytest.mark.parametrize("kind", list(NAMES)[:6])
def test_a_date_is_a_covariate_in_days(kind):
    days = (DAYS - np.datetime64("1970-01-01")).astype(float)
    plain = fit({"age": FRAME.age, "day": days})
    with pytest.warns(sitr.exceptions.DataWarning, match="'day' holds dates, which count as days"):
        model = fit(X := {"age": FRAME.age, "day": NAMES[kind]})
    for new in (X, X | {"day": DAYS.astype(str)}):
        np.testing.assert_allclose(model.index(new), plain.index(X | {"day": days}))
    with pytest.raises(TypeError, match="in the trial it held numbers"):
        plain.effect(X)


def test_identifiers_that_were_floats_warn():
    with pytest.warns(DataWarning, match="may have been rounded to one"):
        fit(groups=1e17 + 1000 * GROUP)


@pytest.mark.parametrize("slip", ["north.", "\uff4eorth", "North "])
def test_a_slip_is_named_beside_its_twin(slip):
    sites = ["north", "south"] * (N // 2)
    with pytest.warns(DataWarning, match=f"'site' has '{slip}' .* beside 'north'"):
        fit(FRAME.assign(site=[slip, *sites[1:]]))
    with pytest.warns(DataWarning, match=r"meant as \['north'\]"):
        fit(FRAME.assign(site=sites)).effect(FRAME.assign(site=slip))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("common", "rare"), [("O+", "O-"), ("1-12", "11-2")])
def test_a_sign_or_a_place_between_digits_makes_no_slip(common, rare):
    assert len(fit(FRAME.assign(kind=[rare] * 2 + [common] * (N - 2))).coef_) == 4


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_a_sparse_matrix_is_its_dense_one(model, kind):
    own = fit(kind(TRIAL.X))
    np.testing.assert_allclose(own.effect(kind(TRIAL.X)), model.effect(FRAME))


def test_a_sparse_matrix_past_the_limit_is_never_made_dense():
    with pytest.raises(ValueError, match="1000000000 columns, and the limit is 1000"):
        fit(sparse.csr_array((N, 10**9)))


def test_named_tuples_of_costs_and_chances_are_matched_by_arm():
    ByArm = namedtuple("ByArm", ["drug", "placebo"])
    model = fit(treatment=DECLARED, propensity={"drug": 0.55, "placebo": 0.45})
    for chances in (
        ByArm(0.55, 0.45),
        [ByArm(0.55, 0.45)] * N,
        pd.DataFrame({"placebo": [0.45] * N}),
    ):
        np.testing.assert_allclose(fit(treatment=DECLARED, propensity=chances).coef_, model.coef_)
    for cost in (ByArm(0.5, 0), [ByArm(0.5, 0)] * N):
        np.testing.assert_array_equal(model.recommend(FRAME, cost), model.recommend(FRAME, 0.5))


def test_a_databases_rows_are_matched_by_name(model):
    with closing(sqlite3.connect(":memory:")) as database:
        FRAME.to_sql("trial", database)
        database.row_factory = sqlite3.Row
        rows = database.execute("select score, age, weight from trial").fetchall()
    np.testing.assert_allclose(model.effect(rows), model.effect(FRAME))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("convert", [lambda ids: pd.array(ids, "Int64"), pl.Series, list])
def test_one_missing_identifier_does_not_round_the_others(convert):
    ids = (10**17 + TRIAL.X[:, 0].argsort().argsort() // 100).tolist()
    model = fit({"site": pd.Categorical(ids)})
    own = model.effect({"site": convert([None, *ids[1:]])})
    np.testing.assert_array_equal(own[1:], model.effect({"site": pd.Categorical(ids)})[1:])


@pytest.mark.parametrize("none", [None, pd.DataFrame(index=range(N)), np.empty((N, 0))])
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
def test_without_covariates_there_is_the_difference_in_means(estimator, none):
    y, z = np.random.default_rng(0).normal(size=N), np.arange(N) % 2
    model, (treated, control) = estimator().fit(none, y + z, z), (y[1::2] + 1, y[::2])
    average, error = sitr.average_effect(model), np.hypot(sem(treated), sem(control))
    assert average.estimate == pytest.approx(treated.mean() - control.mean(), abs=error / 10)
    assert average.se == pytest.approx(error, rel=0.05)
    assert (model.form_, sitr.heterogeneity_test(model).pvalue) == ("constant", 1)
    assert model.recommend(FRAME[:3]).tolist() == [1] * 3
    assert "(none)" not in str(model.summary())


def test_rare_levels_are_pooled_where_there_are_too_many(tmp_path):
    rng, z = np.random.default_rng(0), np.arange(8000) % 2
    X = {"city": (rng.zipf(1.2, 8000) % 4000).astype(str)}
    with pytest.warns(sitr.exceptions.DataWarning, match="commonest are pooled"):
        model = sitr.MultiIndexEffect().fit(X, z * (X["city"] == "2") + rng.normal(0, 0.3, 8000), z)
    model.save(tmp_path / "rule.json")
    for own in (model, sitr.load(tmp_path / "rule.json")):
        with warnings.catch_warnings(action="error"):
            assert own.effect({"city": ["2", "1", "new"]}) == pytest.approx([1, 0, 0], abs=0.15)
    with pytest.warns(sitr.exceptions.DataWarning, match=r"meant as \['2'\]"):
        model.effect({"city": ["2."]})
    with pytest.warns(sitr.exceptions.DataWarning, match="Have its codes changed"):
        model.effect({"city": np.char.add("city ", X["city"][:50])})
    assert not sitr.validate(model, X, rng.normal(size=8000), z).outside
    seen = []
    sitr.policy_value(model, lambda own: seen.extend(own["city"]) or 0)
    assert seen == X["city"].tolist()


def test_without_covariates_no_stand_in_shows():
    y = np.random.default_rng(0).normal(size=N)
    model = sitr.SingleIndexEffect().fit(None, y, np.arange(N) % 2)
    assert model.n_features_in_ == 0
    assert model.effect(None) == pytest.approx([y[1::2].mean() - y[::2].mean()], abs=0.01)
    with pytest.raises(ValueError, match="needs covariates"):
        sitr.importance(model)


def test_some_written_dates_are_levels_with_a_warning():
    with pytest.warns(sitr.exceptions.DataWarning, match="15 dates as text"):
        fit({"day": (np.datetime64("2024-01-01") + np.arange(N) % 15).astype(str)})


def test_many_written_dates_are_days():
    with pytest.warns(sitr.exceptions.DataWarning, match="'day' holds dates"):
        model = fit({"day": (np.datetime64("2024-01-01") + np.arange(N)).astype(str)})
    assert model.get_feature_names_out().tolist() == ["day"]


@pytest.mark.parametrize("usual", ["placebo", "Control", "none"])
def test_an_arm_that_sounds_like_the_control_and_is_not_gets_a_warning(usual):
    arms = np.where(np.arange(N) % 2, "Active", usual)
    with pytest.warns(sitr.exceptions.DataWarning, match=f"the control is 'Active'.*{usual}"):
        assert fit(treatment=arms).arms_[0] == "Active"
    with warnings.catch_warnings(action="error"):
        sitr.SingleIndexEffect(control="Active").fit(FRAME, np.arange(N) % 7, arms)


def test_arms_in_single_precision_answer_to_the_decimals_that_they_print_as():
    arms, y = np.float32([0.1, 0.7])[np.arange(N) % 2], np.arange(N) % 7
    model = sitr.SingleIndexEffect(control=0.7).fit(FRAME, y, arms, propensity={0.1: 0.5, 0.7: 0.5})
    assert sitr.average_effect(model).comparisons == ["0.1 vs 0.7"]
    assert (model.recommend(FRAME, {0.7: 99}) == np.float32(0.1)).all()
    assert np.isfinite(model.score(FRAME, y, np.array([0.1, 0.7])[np.arange(N) % 2]))


def test_an_outcome_of_ones_and_twos_may_be_codes():
    rng = np.random.default_rng(0)
    with pytest.warns(sitr.exceptions.DataWarning, match="holds only 1 and 2"):
        sitr.SingleIndexEffect().fit(None, rng.integers(1, 3, N), np.arange(N) % 2)


@pytest.mark.parametrize(("clusters", "is_said"), [(8, True), (100, False)])
def test_few_degrees_of_freedom_are_named(clusters, is_said):
    y, groups = np.random.default_rng(0).normal(size=400), np.arange(400) % clusters
    model = sitr.SingleIndexEffect().fit(None, y, groups % 2, groups=groups)
    assert ("Student's" in str(sitr.average_effect(model))) == is_said


def test_a_column_that_anothers_label_hides_is_named():
    with pytest.warns(DataWarning, match=r"left out: \[1\]"):
        table = read_table(pd.DataFrame({1: [1.0, 2.0], "1": [3.0, 5.0]}))
    assert [column.values.tolist() for column in table.columns] == [[3, 5]]
