"""What a table, and a model of one, are refused; and what the model can still do."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from partitioned import NAMES, N, as_table, fit, make_frame, of_pieces

import sitr
from sitr.exceptions import DataWarning

FRAME = make_frame(lambda t: 0.3 * t).assign(p=0.5, w=1.0, site=np.arange(N) % 7)


@pytest.fixture(scope="module")
def model():
    return fit(as_table(FRAME))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", np.nan, "y must hold an outcome"),
        ("b", np.inf, "column 'b' must be finite"),
        ("arm", np.nan, "treatment must have a value"),
        ("p", 1.0, "propensity must lie strictly"),
        ("w", -1.0, "sample_weight must be 0 or more"),
        ("site", np.nan, "strata must have a value"),
    ],
)
def test_a_bad_value_is_reported_with_its_partition_and_row(column, value, message, tmp_path):
    frame = FRAME[:400].astype(float).assign(unused=np.arange(400.0), unread=1.0)
    frame.loc[200:204, "w"] = 0
    frame.loc[217, column] = value
    as_table(frame, 4).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path).assign(twice=lambda own: 2 * own.a)
    with pytest.raises(ValueError, match=f"in partition 2, {message}.*first: row 17,"):
        fit(table, propensity="p", sample_weight="w", strata="site")


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({}, {"covariates": None}, "covariates must list"),
        ({}, {"covariates": ["a", "age"]}, "'age', but there is no such column"),
        ({}, {"covariates": ["a", "y"]}, "'y' is given twice"),
        ({}, {"propensity": np.full(N, 0.5)}, "chances by row must be in the table"),
        ({}, {"strata": FRAME.site}, "strata must be the name of a column"),
        ({"arm": 1}, {}, "one arm only"),
        ({"arm": FRAME.a}, {}, "limit is 20 arms. A dose needs fit"),
        ({"y": 3.0}, {}, "3.0 in every row"),
        ({"c": 2 * FRAME.arm}, {}, "'c' restates the treatment"),
        ({"c": FRAME.a.astype(str)}, {}, "like an identifier"),
        ({"w": 0.0}, {"sample_weight": "w"}, "zero in every row"),
        ({"site": FRAME.arm}, {"strata": "site"}, "strata restate the treatment"),
        ({"y": 1.0 * (np.arange(N) < 3)}, {}, "events are too rare"),
    ],
)
@pytest.mark.filterwarnings("ignore:too few events")
def test_a_trial_that_cannot_be_fitted_is_refused(change, design, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(as_table(FRAME.assign(**change)), **design)


def test_a_table_must_be_dasks_and_of_one_kind_throughout():
    with pytest.raises(TypeError, match="must be a Dask DataFrame; got DataFrame"):
        fit(FRAME)
    with pytest.raises(ValueError, match="no rows"):
        fit(as_table(FRAME[:0]))
    with pytest.raises(TypeError, match="'c' holds numbers in some partitions, and text in others"):
        fit(of_pieces(FRAME[:50], FRAME[50:100].assign(c="high")))


@pytest.mark.parametrize(
    ("estimator", "what"),
    [
        (sitr.SingleIndexEffect(dose_degree=1), "a dose"),
        (sitr.SingleIndexEffect(regularize=False), "regularize=False"),
        (sitr.SingleIndexEffect(method="g_only"), "method='g_only'"),
    ],
)
def test_settings_that_need_every_row_are_refused(estimator, what):
    with pytest.raises(ValueError, match=f"{what} needs every row in memory"):
        fit(as_table(FRAME), model=estimator)


def test_doubts_come_from_all_rows():
    frame = FRAME.assign(copy=FRAME.a, c=FRAME.c.mask(FRAME.index == 5, 99999), p=0.48)
    with pytest.warns(DataWarning) as caught:
        fit(as_table(frame), [*NAMES, "copy"], propensity="p")
    said = " ".join(str(own.message) for own in caught)
    assert "'copy' duplicates 'a'" in said
    assert "one value of 'c' makes up nearly all of its variance" in said
    assert f"a share of 0.480, but the data show {FRAME.arm.mean():.3f}" in said


def test_text_dates_are_not_taken_as_levels_in_silence():
    days = (np.datetime64("2020-01-01") + np.arange(N) % 110).astype(str)
    with pytest.warns(DataWarning, match="column 'b' has 110 dates as text"):
        fit(as_table(FRAME.assign(b=days)))


def test_an_outcome_of_ones_and_twos_may_be_codes():
    with pytest.warns(DataWarning, match="holds only 1 and 2"):
        fit(as_table(FRAME.assign(y=1 + (FRAME.y > 0))))


def test_outliers_get_the_limits_that_they_get_in_memory(model, tmp_path):
    frame, rules = FRAME.assign(a=FRAME.a.mask(FRAME.index < 600, -99)), []
    for fitting in (
        lambda: fit(as_table(frame)),
        lambda: sitr.SingleIndexEffect().fit(frame[NAMES], frame.y, frame.arm),
    ):
        with pytest.warns(DataWarning, match="600 values of 'a'.*: -99"):
            fitting().save(tmp_path / "rule.json")
        rules.append(json.loads((tmp_path / "rule.json").read_text()))
        assert rules[-1]["features"][0]["fill"] == pytest.approx(FRAME.a[600:].mean())
        assert rules[-1]["seen"][0][0] <= -99
        effects = sitr.load(tmp_path / "rule.json").effect(FRAME[NAMES][:500])
        assert np.corrcoef(effects, model.effect(FRAME[NAMES][:500]))[0, 1] > 0.95
    assert rules[0]["columns"] == rules[1]["columns"]


def test_a_declared_order_of_arms_survives_partitions_that_lack_some():
    frame = FRAME[:600].sort_values("arm", ascending=False)
    frame["arm"] = pd.Categorical.from_codes(frame.arm, ["usual", "new"])
    assert list(fit(as_table(frame, 6)).arms_) == ["usual", "new"]


def test_rows_that_come_in_any_order_are_put_in_one_and_rows_that_change_are_refused():
    seeds = iter(range(10**6))
    table = as_table(FRAME).map_partitions(lambda own: own.sample(frac=1, random_state=next(seeds)))
    np.testing.assert_array_equal(fit(table).coef_, fit(table).coef_)
    with pytest.raises(ValueError, match=r"partition \d has changed since it was first read"):
        fit(table.map_partitions(lambda own: own.assign(y=own.y + next(seeds))))


@pytest.mark.parametrize(
    "question",
    [
        sitr.effect_scores,
        sitr.bootstrap,
        sitr.permutation_test,
        sitr.calibration_table,
        sitr.budget_curve,
        sitr.simple_rule,
        sitr.profile_table,
        lambda model: sitr.average_effect(model, by=FRAME.site),
        lambda model: sitr.ranking_curve(model, FRAME.a),
        lambda model: sitr.write_report(model, "unwritten.html"),
    ],
)
def test_what_needs_every_row_says_so(model, question):
    with pytest.raises(ValueError, match="needs every row in memory"):
        question(model)


def test_a_model_answers_without_its_table(model, tmp_path):
    copy, X = pickle.loads(pickle.dumps(model)), FRAME[NAMES][:50]
    questions = (sitr.average_effect, sitr.heterogeneity_test, sitr.specification_test)
    for ask in (*questions, sitr.policy_value, sitr.ranking_curve, sitr.assignment_table):
        assert ask(copy).to_dict() == ask(model).to_dict()
    assert "40,000 patients" in str(copy.summary())
    np.testing.assert_array_equal(copy.effect_interval(X), model.effect_interval(X))
    copy.save(tmp_path / "rule.json")
    np.testing.assert_allclose(sitr.load(tmp_path / "rule.json").effect(X), model.effect(X))
    half = sitr.ranking_curve(model, fraction=[0.5]).toc[0]
    assert half == pytest.approx(sitr.ranking_curve(model).toc[9])
    with pytest.raises(ValueError, match="does not keep when it is copied or pickled"):
        sitr.ranking_curve(copy, fraction=[0.5])


def test_a_model_is_judged_on_new_patients(model):
    new = make_frame(lambda t: 0.3 * t, n=12_000, seed=5)
    truth = np.maximum(new.effect, 0).mean()
    assert model.score(new[NAMES], new.y, new.arm) == pytest.approx(truth, abs=0.08)
    low, high = sitr.validate(model, new[NAMES], new.y, new.arm).conf_int(0.999)
    assert low < truth < high
    assert sitr.allocate(model, new[NAMES], 0.25).mean() == pytest.approx(0.25, abs=0.001)


def test_rare_levels_are_pooled_and_dates_are_days():
    rng, n = np.random.default_rng(0), 8000
    days, z = rng.integers(400, size=n), np.arange(n) % 2
    frame = pd.DataFrame({"city": (rng.zipf(1.2, n) % 4000).astype(str), "z": z})
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    frame["y"] = z * ((frame.city == "2") + days / 400) + rng.normal(0, 0.3, n)
    with pytest.warns(sitr.exceptions.DataWarning, match="pooled|holds dates"):
        model = sitr.MultiIndexEffect().fit_partitions(
            dd.from_pandas(frame, 4), outcome="y", treatment="z", covariates=["city", "day"]
        )
    new = pd.DataFrame({"city": ["2", "new"], "day": pd.to_datetime(["2020-07-19"] * 2)})
    assert model.effect(new) == pytest.approx([1.5, 0.5], abs=0.15)
