"""Saving and loading. The files in rules/ are of released formats, and never change."""

import hashlib
import json
import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import dose_for, fitted
from hypothesis import given
from hypothesis import strategies as st

import sitr

RULES = Path(__file__).parent / "rules"


@pytest.mark.parametrize("name", ["sim2", "sim5", "sim6", "constant"])
def test_a_loaded_rule_is_the_model(tmp_path, name):
    trial, model = fitted(name)
    model.save(tmp_path / "rule.json")
    rule, dose = sitr.load(tmp_path / "rule.json"), dose_for(trial)
    np.testing.assert_array_equal(rule.index(trial.X), model.index(trial.X))
    np.testing.assert_allclose(rule.effect(trial.X, dose), model.effect(trial.X, dose), atol=1e-12)
    np.testing.assert_allclose(
        rule.recommend(trial.X, 0.1), model.recommend(trial.X, 0.1), atol=1e-9
    )


def test_a_doses_risk_difference_is_bounded_in_the_file_too(tmp_path):
    rng = np.random.default_rng(0)
    X, dose = rng.normal(size=(600, 2)), rng.random(600)
    model = sitr.SingleIndexEffect(dose_degree=1).fit(X, rng.random(600) < dose, dose)
    model.save(tmp_path / "rule.json")
    for rule in (model, sitr.load(tmp_path / "rule.json")):
        assert rule.effect(X[:1], dose=0.5) == pytest.approx(0.5, abs=0.1)
        assert rule.effect(X[:1], dose=3) == 1


def test_the_file_holds_no_patients_value(tmp_path):
    trial, model = fitted("sim2")
    model.save(tmp_path / "rule.json")
    text = (tmp_path / "rule.json").read_text()
    assert not any(repr(value) in text for value in [*trial.X.ravel().tolist(), *trial.y.tolist()])


@pytest.mark.parametrize("kind", ["two-arms", "three-arms", "dose"])
def test_version_1_files_still_give_their_results(kind):
    rule = sitr.load(RULES / f"v1-{kind}.json")
    expected = json.loads((RULES / "v1-expected.json").read_text())
    patients, own = pd.DataFrame(expected["patients"]), expected[kind]
    np.testing.assert_allclose(rule.index(patients), own["index"])
    np.testing.assert_allclose(rule.effect(patients, 40 if kind == "dose" else None), own["effect"])
    assert rule.recommend(patients).tolist() == pytest.approx(own["recommend"])


def by_the_manual(content, patient):
    """Return the curves' sum, by the steps in docs/saved-rules.md."""
    features = []
    for feature in content["features"]:
        column = content["columns"][feature["column"]]
        value = patient[column["name"]]
        low, high = column.get("limits", [None, None])
        if (low is not None and value < low) or (high is not None and value > high):
            value = np.nan
        if feature["kind"] == "missing" or pd.isna(value):
            features.append(pd.isna(value) if feature["kind"] == "missing" else feature["fill"])
        elif feature["kind"] == "number":
            features.append(value)
        else:
            known = value in column["levels"]
            features.append(
                value == column["levels"][feature["level"]] if known else feature["fill"]
            )

    def curve(own):
        index = np.dot(np.array(features, float), own["coef"])
        return np.array([np.interp(index, own["knots"], c) for c in np.transpose(own["curve"])])

    terms = (
        curve(own) * (curve(own["factor"]) if "factor" in own else 1) for own in content["terms"]
    )
    return np.add(content["constant"], sum(terms))


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_version_2_file_means_what_the_manual_says():
    content = json.loads((RULES / "v2-three-arms.json").read_text())
    assert {"factor" in term for term in content["terms"]} == {True, False}
    expected = [by_the_manual(content, patient) for patient in PATIENTS.to_dict("records")]
    np.testing.assert_allclose(sitr.load(RULES / "v2-three-arms.json").effect(PATIENTS), expected)


def test_a_misspelt_factor_is_refused(tmp_path):
    text = (RULES / "v2-three-arms.json").read_text()
    (tmp_path / "rule.json").write_text(text.replace('"factor"', '"factr"'))
    with pytest.raises(ValueError, match="unknown field"):
        sitr.load(tmp_path / "rule.json")


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_version_3_file_means_what_the_manual_says():
    content, rule = json.loads((path := RULES / "v3-ratio.json").read_text()), sitr.load(path)
    assert (rule.scale, rule.horizon, rule.target) == ("ratio", 2, "survival")
    level, rows = content | content["level"], PATIENTS.to_dict("records")
    log_ratio = np.array(
        [by_the_manual(content | {"constant": 0, "terms": [content]}, r) for r in rows]
    )
    control = [by_the_manual(level, row) for row in rows] - log_ratio * level["treatment"]
    np.testing.assert_allclose(rule.effect(PATIENTS), np.exp(log_ratio[:, 0]))
    np.testing.assert_allclose(
        rule.expected_outcome(PATIENTS), np.exp(control + log_ratio * [0, 1])
    )


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("v1-level", {"coef", "level", "seen"}),
        ("v2-dose", {"terms", "bound"}),
        ("v3-counts", {"terms", "exposure"}),
        ("v3-time", {"coef", "horizon"}),
    ],
)
def test_a_file_with_optional_fields_means_what_the_manual_says(name, fields):
    content, rule = json.loads((path := RULES / f"{name}.json").read_text()), sitr.load(path)
    assert (content["version"], fields <= set(content)) == (int(name[1]), True)
    as_sum = content if "terms" in content else content | {"constant": 0, "terms": [content]}
    curves = np.array([by_the_manual(as_sum, row) for row in PATIENTS.to_dict("records")])
    if (own := content["treatment"])["kind"] == "dose":
        powers = ((np.array([[40], [0]]) - own["centre"]) / own["scale"]) ** [1, 2]
        expected = (curves @ ((powers[0] - powers[1]) @ own["mix"])).clip(-1, 1)
        np.testing.assert_allclose(rule.effect(PATIENTS, 40), expected)
    else:
        expected = np.exp(curves) if content.get("scale") == "ratio" else curves
        np.testing.assert_allclose(rule.effect(PATIENTS), expected[:, 0])


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_version_4_file_means_what_the_manual_says():
    content, rule = json.loads((path := RULES / "v4-risk.json").read_text()), sitr.load(path)
    patients = pd.DataFrame({"age": [20, 50, 95, 999, -99, np.nan], "dose": [0, 1, 2, 0, 1, 2]})
    level, rows = content | content["level"], patients.to_dict("records")
    as_sum = content | {"constant": 0, "terms": [content]}
    effect = np.ravel([by_the_manual(as_sum, row) for row in rows])
    s = 1 / (1 + np.exp(-np.ravel([by_the_manual(level, row) for row in rows])))
    floor, ceiling = np.maximum(-effect, 0), 1 - np.maximum(effect, 0)  # of the control
    t = (s - effect * level["treatment"] - floor) / (ceiling - floor)
    held = t.clip(level["margin"] * s, 1 - level["margin"] * (1 - s))
    assert set(held == t) == {True, False}
    control = floor + held * (ceiling - floor)
    np.testing.assert_allclose(rule.expected_outcome(patients), np.c_[control, control + effect])


CUSTOMERS = pd.DataFrame({"age": range(30, 90), "site": list("abcde") * 12})
CUSTOMERS["member"] = CUSTOMERS.age % 2 == 0


def fixture(name):
    content = json.loads((path := RULES / f"v4-{name}.json").read_text())
    fields = {key: own for key, own in content.items() if key != "checksum"}
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    assert hashlib.sha256(text.encode()).hexdigest() == content["checksum"]
    as_sum = content if "terms" in content else content | {"constant": 0, "terms": [content]}
    return as_sum, sitr.load(path)


def for_customers(content):
    return np.array([by_the_manual(content, row) for row in CUSTOMERS.to_dict("records")])


@pytest.mark.parametrize("name", ["rank", "competing", "compliers"])
def test_each_kind_of_outcome_in_version_4_means_what_the_manual_says(name):
    content, rule = fixture(name)
    np.testing.assert_allclose(rule.effect(CUSTOMERS), effect := for_customers(content)[:, 0])
    kinds = rule.scale == "rank", rule.target == "risk", rule.of_compliers
    assert kinds == (name == "rank", name == "competing", name == "compliers")
    if name == "compliers":
        each = (
            for_customers(content | content["compliance"][arm]) for arm in ("control", "treated")
        )
        control, treated = (1 / (1 + np.exp(-own.reshape(-1))) for own in each)
        np.testing.assert_array_equal(rule.recommend(CUSTOMERS), effect * (treated - control) > 0.5)


def test_a_saved_budget_means_what_the_manual_says():
    content, rule = fixture("budget")
    pricing, benefit = content["pricing"], np.insert(-for_customers(content), 0, 0, axis=1)
    line = {"coef": pricing["lottery"], "knots": [0, 2.0**20], "curve": [[0], [2.0**20]]}
    wins = (0.5 + for_customers(content | {"constant": 0, "terms": [line]})) % 1 < pricing["share"]
    price = pricing["threshold"] * np.where(wins, 1 - 1e-9, 1 + 1e-9)
    expected = np.array(content["treatment"]["labels"])[
        (benefit - price * pricing["cost"]).argmax(1)
    ]
    np.testing.assert_array_equal(rule.recommend(CUSTOMERS), expected)
    assert set(expected[CUSTOMERS.member & (CUSTOMERS.site != "a")]) == {"none", "A"}


def test_a_saved_card_means_what_the_manual_says():
    helped = CUSTOMERS.site.isin(["b", "d"]) & (CUSTOMERS.age > 50)
    np.testing.assert_array_equal((rule := fixture("card")[1]).recommend(CUSTOMERS), helped)
    assert rule.cost == {0: 0, 1: 0.1}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"limits": [null,', '"limits": [1e9,'),
        ('"logit"', '"probit"'),
        ('"margin": ', '"margin": -'),
    ],
)
def test_a_damaged_field_of_version_4_is_refused(tmp_path, old, new):
    (tmp_path / "rule.json").write_text((RULES / "v4-risk.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"damaged.*'(limits|link|margin)'"):
        sitr.load(tmp_path / "rule.json")


def test_a_rule_from_before_expected_outcomes_says_so():
    with pytest.raises(ValueError, match="saved without expected outcomes"):
        sitr.load(RULES / "v1-two-arms.json").expected_outcome(PATIENTS[:1])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "rule.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        fitted("sim2")[1].save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def edited(**changes):
    return lambda text: json.dumps({**json.loads(text), **changes})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "truncated"),
        (lambda text: text[:5], "truncated"),
        (lambda _: "", "truncated"),
        (lambda _: "a,b\n1,2\n", "not a sitr rule"),
        (lambda _: "[" * 100_000, "not a sitr rule"),
        (lambda _: '{"version": 1}', "not a sitr rule"),
        (lambda text: text + " " * 2**24, "too large"),
        (edited(version=5), "version 5, newer"),
        (edited(version=4), "damaged.*'scale'"),
        (edited(version=3), "damaged.*'scale'"),
        (edited(version=2), "damaged.*'constant'"),
        (edited(coef=[1.0]), "damaged.*'coef' does not match"),
        (edited(knots=[1.0, float("nan")]), "damaged.*'knots' must hold finite"),
        (edited(knots=[10**400, 1]), "damaged"),
        (edited(curve=[[1], [1, 2]]), "damaged.*'curve'"),
        (edited(coef=[1e308, 0, 0, 0, 0]), "damaged.*'coef' is too large"),
        (edited(knots=[0, 1e-320], curve=[[0], [1]]), "damaged.*'curve' is too steep"),
        (edited(bound=-1), "damaged.*'bound'"),
        (edited(columns=[]), "damaged.*refers to no column"),
        (edited(treatment={"kind": "arms", "labels": [[1], 2]}), "damaged.*'labels'"),
        (edited(treatment=None), "damaged.*'treatment'"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(tmp_path, damage, message):
    (tmp_path / "rule.json").write_text(damage((RULES / "v1-two-arms.json").read_text()))
    with pytest.raises(ValueError, match=message):
        sitr.load(tmp_path / "rule.json")


SAVED = st.sampled_from(
    [
        "v1-two-arms",
        "v1-three-arms",
        "v1-dose",
        "v2-three-arms",
        "v3-ratio",
        "v4-risk",
        "v4-budget",
        "v4-card",
    ]
).map(lambda name: (RULES / f"{name}.json").read_bytes())
PATIENTS = pd.DataFrame(json.loads((RULES / "v1-expected.json").read_text())["patients"])


def assert_usable_or_refused(content):
    """A rule that opens gives every patient a treatment, or names the column that it cannot use."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", sitr.exceptions.SitrWarning)
        (path := Path(folder, "rule.json")).write_bytes(content)
        try:
            rule = sitr.load(path)
            effect = rule.effect(PATIENTS, 40 if rule.arms_ is None else None)
            answered = np.isfinite(effect).all() and len(rule.recommend(PATIENTS)) == len(PATIENTS)
        except (ValueError, TypeError) as error:
            answered = "rule.json" in str(error) or re.search("column|card", str(error))
    assert answered


@given(SAVED, st.integers(0, 1200), st.integers(0, 3) | st.just(10**6), st.binary(max_size=2))
def test_damaged_bytes_give_a_rule_or_a_reason(saved, at, removed, added):
    assert_usable_or_refused(saved[:at] + added + saved[at + removed :])


ODD = st.sampled_from(
    [None, True, -1, 0, 10**400, 1e308, -1e308, 1e-320, "", "x", [], [[]], {}, [1]]
)


@given(SAVED, st.lists(st.integers(0, 99), min_size=4, max_size=4), ODD)
def test_a_damaged_field_gives_a_rule_or_a_reason(saved, steps, value):
    owner = content = json.loads(saved)
    for depth, step in enumerate(steps):
        key = list(owner if isinstance(owner, dict) else range(len(owner)))[step % len(owner)]
        if not isinstance(owner[key], dict | list) or step > 85 or depth == len(steps) - 1:
            break
        owner = owner[key]
    owner[key] = value
    if "checksum" in content:  # as another program might write it, or the fields go unread
        rest = {name: field for name, field in content.items() if name != "checksum"}
        text = json.dumps(rest, sort_keys=True, separators=(",", ":"))
        content["checksum"] = hashlib.sha256(text.encode()).hexdigest()
    assert_usable_or_refused(json.dumps(content).encode())
