"""Identifiers and labels stay what they were in the file."""

import io
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from trial_files import FLAGS, FRAME

import sitr

LONG = [10**17 + i // 10 for i in range(len(FRAME))]
IDENTIFIERS = {
    "long.csv": LONG,
    "longer.csv": [10**25 + value for value in LONG],
    "padded.csv": ["0" * (i // 10 % 2) + str(i // 20) for i in range(len(FRAME))],
    "dotted.csv": [f"1.{i // 10 + 1}" for i in range(len(FRAME))],
    "long.xlsx": list(map(str, LONG)),
    "gaps.parquet": pd.array([None if i == 3 else v for i, v in enumerate(LONG)], "Int64"),
    "decimal.parquet": list(map(Decimal, LONG)),
}


@pytest.mark.parametrize("name", IDENTIFIERS)
def test_identifiers_stay_distinct(run, name):
    frame = FRAME.assign(ward=IDENTIFIERS[name])
    getattr(frame, "to_" + name.split(".")[1].replace("xlsx", "excel"))(name, index=False)
    assert "30 clusters" in run("fit", name, *FLAGS, "--groups", "ward")[1]


def test_identifiers_that_a_workbook_has_rounded_warn(run):
    FRAME.assign(ward=[10**17 + 1000 * (i // 10) for i in FRAME.id]).to_excel("t.xlsx")
    assert "may have become one" in run("fit", "t.xlsx", *FLAGS, "--groups", "ward")[2]


@pytest.mark.parametrize("sites", [("042", "42", "7"), ("7", str(10**17), str(10**17 + 1))])
def test_a_rule_tells_identifiers_apart_in_a_file_that_has_only_one(run, sites):
    frame = FRAME.assign(
        site=FRAME.site.map(dict(zip(["Oslo", "Genève", "Zürich"], sites, strict=True)))
    )
    frame.to_csv("t.csv", index=False)
    run("fit", "t.csv", *FLAGS, "--categorical", "site", "--save", "rule.json")
    together = pd.read_csv(
        io.StringIO(run("predict", "rule.json", "t.csv")[1]), dtype={"site": str}
    )
    assert together.site.tolist() == frame.site.tolist()
    for site in sites:
        frame[frame.site == site].to_csv("one.csv", index=False)
        _, out, err = run("predict", "rule.json", "one.csv")
        assert "unseen" not in err
        alone = pd.read_csv(io.StringIO(out)).effect
        np.testing.assert_allclose(alone, together.effect[together.site == site])


def test_padding_changes_no_number_and_no_arm(run):
    frame = FRAME.dropna().assign(arm=lambda f: 1 + f.arm.eq("drug"))
    frame.to_csv("plain.csv", index=False)
    padded = {
        c: frame[c].map("{:03.0f}".format).where(frame.id % 2 == 0, frame[c])
        for c in ("age", "arm")
    }
    frame.assign(**padded).to_csv("padded.csv", index=False)
    plain, own = (
        json.loads(run("fit", f, *FLAGS, "--json")[1]) for f in ("plain.csv", "padded.csv")
    )
    assert own == plain


@pytest.mark.parametrize(
    ("column", "slip", "twin", "flags"),
    [
        ("site", "Oslo.", "Oslo", []),
        ("site", "\uff2fslo", "Oslo", ["--covariates", "age", "--strata", "site"]),
        ("arm", "drug!", "drug", []),
        ("score", "well.", "well", ["--event", "well"]),
    ],
)
def test_a_slip_is_named_beside_its_twin(run, column, slip, twin, flags):
    frame = (
        FRAME.assign(score=np.where(FRAME.score > 0, "well", "ill")) if column == "score" else FRAME
    )
    frame.assign(**{column: frame[column].mask(frame.id == 20, slip)}).to_csv("t.csv")
    assert f"'{slip}' (1 of the rows) beside '{twin}'" in run("fit", "t.csv", *FLAGS, *flags)[2]


@pytest.mark.parametrize(
    "form", ["2024-03-0{}", "0{}/03/2024", "{}-Mar-2024", "0{}MAR2024", "{}/3/24"]
)
def test_a_few_dates_in_text_are_levels(run, form):
    FRAME.assign(day=[form.format(1 + i % 3) for i in FRAME.id]).to_csv("t.csv", index=False)
    _, out, err = run("fit", "t.csv", *FLAGS, "--covariates", "age,day", "--json")
    assert (f"day={form.format(3)}" in out, "taken as a level" in err) == (True, True)
    assert "within 3 strata" in run("fit", "t.csv", *FLAGS, "--strata", "day")[1]


def test_an_event_that_is_named_by_its_code_is_reported_by_its_label(run):
    frame = FRAME[["age", "arm"]].assign(status=FRAME.id % 3, days=1 + FRAME.id % 37)
    labels = {"status": {0: "alive", 1: "died", 2: "moved"}}
    frame.dropna().to_stata("t.dta", write_index=False, value_labels=labels)
    fit = ["fit", "t.dta", "--treatment", "arm", "--covariates", "age"]
    assert "counts as 1 where it is died," in run(*fit, "--outcome", "status", "--event", 1)[2]
    fit += ["--outcome", "days", "--observed", "status", "--horizon", 20, "--event"]
    _, out, err = run(*fit, 1)
    assert "An event is where status is died." in " ".join(out.split())
    assert "other than died counts as censoring" in err
    assert run(*fit, 1, "--json")[1] == run(*fit, "died", "--json")[1]


def test_predict_says_what_it_imputed(run, clean):
    run("fit", "clean.csv", *FLAGS, "--save", "rule.json")
    FRAME.assign(age=np.nan).to_csv("new.csv", index=False)
    assert (
        "of 300 rows, were given the trial's average: age 300, weight 3."
        in run("predict", "rule.json", "new.csv")[2]
    )


def test_a_covariates_levels_are_not_split_by_trailing_zeros(run):
    FRAME.assign(site=np.array(["0.5", "0.50", "2"])[FRAME.id % 3]).to_csv("t.csv")
    found = json.loads(run("fit", "t.csv", *FLAGS, "--categorical", "site", "--json")[1])
    assert len([own for own in found["coefficients"] if own["name"].startswith("site")]) == 1


def factor_effect(run, levels, used, *flags):
    """The treated have the first level more often. Return the effect, the codes and the notes."""
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    codes = np.where(rng.random(400) < 0.5 * arm, 0, rng.integers(used, size=400))
    y = pd.Categorical.from_codes(codes, levels, ordered=True)
    pd.DataFrame({"arm": arm, "x": rng.normal(size=400), "y": y, "f": y}).to_parquet("t.parquet")
    named = ["--outcome", "y", "--treatment", "arm", "--covariates", "x", "--json"]
    status, out, err = run("fit", "t.parquet", *named, *flags)
    effect = None if status else json.loads(out)["average_effects"][0]["estimate"]
    return effect, codes[arm == 1].mean() - codes[arm == 0].mean(), err


@pytest.mark.parametrize("levels", [["yes", "no"], ["yes", "no", "never seen"], ["1", "0"]])
def test_a_factor_of_yes_and_no_is_1_and_0_whatever_its_order(run, levels):
    effect, in_positions, _ = factor_effect(run, levels, 2)
    assert effect == pytest.approx(-in_positions, rel=0.1)


def test_a_factor_of_numbers_is_not_read_as_its_positions_in_silence(run):
    effect, in_positions, err = factor_effect(run, ["10", "2", "5.5"], 3)
    assert effect == pytest.approx(in_positions, rel=0.1)
    assert "its levels count as their positions: 10 as 0, 2 as 1" in err


def test_the_report_has_the_warning_of_a_factors_positions(run, tmp_path):
    factor_effect(run, ["10", "2", "5.5"], 3, "--report", str(report := tmp_path / "r.html"))
    assert report.read_text().count("its levels count as their positions") == 1


@pytest.mark.parametrize("levels", [["4", "3", "2"], ["yes", "no"]])
def test_ranks_follow_a_factors_own_order(run, levels):
    effect, _, err = factor_effect(run, levels, len(levels), "--rank")
    assert (effect < 0, "positions" in err) == (True, False)


def test_cut_points_are_not_applied_to_a_factors_positions(run):
    effect, _, err = factor_effect(run, ["young", "old"], 2, "--by", "f=50")
    assert (effect, "Cut points in --by need numbers" in err) == (None, True)


def test_a_cut_point_beyond_the_data_is_noted(run):
    assert "No row has x over 50." in factor_effect(run, ["no", "yes"], 2, "--by", "x=0,50")[2]


@pytest.mark.parametrize(
    ("levels", "used", "means", "warns"),
    [
        (["2", "1"], [1, 1], [1, 1], False),
        (["1", "2"], [0, 1], [1, 2], False),
        (["low", "high"], [1, 0], [1, 0], True),
    ],
)
def test_a_factor_for_a_rules_number_is_read_as_its_levels(run, levels, used, means, warns):
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    X = pd.DataFrame({"stage": rng.integers(4, size=400)})
    model = sitr.SingleIndexEffect().fit(X, arm * X.stage + rng.normal(size=400), arm)
    model.save("r.json")
    pd.DataFrame({"stage": pd.Categorical.from_codes(used, levels)}).to_parquet("t.parquet")
    _, out, err = run("predict", "r.json", "t.parquet")
    expected = model.effect(pd.DataFrame({"stage": means}))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).effect, expected, rtol=1e-5)
    assert ("positions" in err) == warns
