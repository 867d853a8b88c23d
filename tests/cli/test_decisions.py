import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sitr

COLUMNS = ["--outcome", "y", "--treatment", "arm"]
FIT = ["fit", "old.csv", *COLUMNS, "--covariates", "age,sex", "--control", "placebo"]


@pytest.fixture
def files(run):
    rng, tables = np.random.default_rng(0), []
    for name in ("old.csv", "new.csv"):
        table = pd.DataFrame({"age": rng.integers(30, 80, 500), "sex": rng.choice(["f", "m"], 500)})
        table["arm"], table["site"] = (
            rng.choice(["drug", "placebo"], 500),
            rng.integers(6, size=500),
        )
        table["y"] = ((table.arm == "drug") * (table.age - 55) / 10 + rng.normal(size=500)).round(3)
        table.to_csv(name, index=False)
        tables.append(table)
    old, new = tables
    return (
        sitr.SingleIndexEffect(control="placebo").fit(old[["age", "sex"]], old.y, old.arm),
        old,
        new,
    )


def test_subgroups_and_a_budget_are_the_librarys(run, files):
    model, old, _ = files
    flags = ["--by", "SEX", "--by", "site", "--categorical", "site", "--budget", "0.2"]
    found = json.loads(run(*FIT, *flags, "--json")[1])
    for own, by in zip(found["subgroups"], ["sex", old.site], strict=True):
        expected = sitr.average_effect(model, by)
        assert [row["group"] for row in own["effects"]] == expected.groups
        assert own["pvalue"] == pytest.approx(expected.pvalue, rel=1e-4)
    assert found["budget"]["gain"] == pytest.approx(
        sitr.budget_curve(model, budget=0.2).gain[0], rel=1e-4
    )
    assert found["budget"]["allocated"][1] == {"treatment": "drug", "n": 100}
    printed = run(*FIT, "--by", "site", "--budget", "0.2")[1]
    assert all(text in printed for text in ("effect by site", "up to", "under a budget of 0.2"))


def test_subgroups_are_cut_where_the_user_says(run, files):
    model, old, _ = files
    flags = ["--by", "AGE=50, 65", "--by", "site=2.5,100", "--json", "--report", "r.html"]
    age, site = json.loads(run(*FIT, *flags)[1])["subgroups"]
    assert [row["group"] for row in age["effects"]] == ["up to 50", "over 50 to 65", "over 65"]
    assert [row["group"] for row in site["effects"]] == ["up to 2.5", "over 2.5 to 100"]
    expected = sitr.average_effect(model, np.digitize(old.age, [50, 65], right=True))
    estimates = [row["estimate"] for row in age["effects"]]
    np.testing.assert_allclose(estimates, expected.estimate[:, 0], rtol=1e-4)
    assert "over 50 to 65" in Path("r.html").read_text()


def test_a_cut_point_takes_its_single_precision_value_and_leaves_gaps_apart(run, files):
    _, old, _ = files
    level = (old.site / 10).astype("float32").mask(old.index < 40)
    old.assign(level=level).to_stata("t.dta", write_index=False)
    (found,) = json.loads(run("fit", "t.dta", *FIT[2:], "--by", "level=0.3", "--json")[1])[
        "subgroups"
    ]
    low = (old.site[40:] <= 3).sum()
    counts = {row["group"]: row["n"] for row in found["effects"]}
    assert counts == {"up to 0.3": low, "over 0.3": 460 - low, "missing": 40}


def test_a_column_whose_name_looks_like_cut_points_keeps_its_meaning(run, files):
    _, old, _ = files
    old.assign(**{"site=1": old.sex}).to_csv("old.csv", index=False)
    (found,) = json.loads(run(*FIT, "--by", "site=1", "--json")[1])["subgroups"]
    assert [row["group"] for row in found["effects"]] == ["f", "m"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "y"], "known before randomization"),
        (["--by", "y=0"], "known before randomization"),
        (["--by", "sight"], "site"),
        (["--by", "sight=1"], "Did you mean 'site'"),
        (["--by", "age=65,50"], "in increasing order"),
        (["--by", "age=old"], "in increasing order"),
        (["--by", "age="], "in increasing order"),
        (["--by", "sex=1"], "Cut points in --by need numbers"),
        (["--budget", "20"], "a share of the patients"),
    ],
)
def test_bad_flags_are_named(run, files, flags, message):
    status, out, err = run(*FIT, *flags)
    assert (status, out, message in err) == (1, "", True)


def test_a_saved_rule_is_validated_as_the_library_does_whatever_the_letter_case(run, files):
    model, _, new = files
    assert run(*FIT, "--save", "rule.json")[0] == 0
    Path("new.csv").write_text(Path("new.csv").read_text().upper())
    expected = sitr.validate(model, new, new.y, new.arm, propensity=0.5)
    command = ["validate", "rule.json", "new.csv", *COLUMNS, "--propensity", "drug=1/2,placebo=1/2"]
    assert run(*command)[:2] == (0, f"{expected}\n")
    found = json.loads(run(*command, "--json")[1])
    assert found["gain"]["estimate"] == pytest.approx(expected.gain, rel=1e-4)
    new.drop(columns="age").to_csv("new.csv", index=False)
    status, _, err = run(*command)
    assert (status, "age" in err) == (1, True)


def test_costs_and_a_budget_go_from_the_fit_to_predict_and_validate(run, files):
    model, old, new = files
    found = json.loads(run(*FIT, "--cost", "DRUG=1", "--save", "rule.json", "--json")[1])
    assert found["gain"]["estimate"] == pytest.approx(sitr.policy_value(model, cost=1).gain, 1e-4)
    assert found["recommended"][1]["n"] == np.sum(model.recommend(old, 1) == "drug")
    assert run("predict", "rule.json", "new.csv", "--output", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").recommended.tolist() == model.recommend(new, 1).tolist()
    command = ["validate", "rule.json", "new.csv", *COLUMNS, "--json"]
    for flags, terms in (
        ([], {"cost": 1}),
        (["--cost", "2", "--budget", "0.4"], {"cost": 2, "budget": 0.4}),
    ):
        expected, found = sitr.validate(model, new, new.y, new.arm, **terms), run(*command, *flags)
        assert json.loads(found[1])["gain"]["estimate"] == pytest.approx(expected.gain, rel=1e-4)
    status, _, err = run(
        *FIT, "--cost", "10", "--budget", "2", "--save", "rule.json", "--report", "r.html"
    )
    assert (status, "keeps to the budget of 2" in err) == (0, True)
    assert "under a budget of 2" in Path("r.html").read_text()
    run("predict", "rule.json", "old.csv", "--output", "out.csv")
    assert (pd.read_csv("out.csv").recommended == "drug").mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("cost", "message"),
    [("dear", "must be a number"), ("pill=1", "--cost names 'pill'"), ("drug=1,DRUG=2", "twice")],
)
def test_a_bad_cost_is_named(run, files, cost, message):
    status, out, err = run(*FIT, "--cost", cost)
    assert (status, out, message in err) == (1, "", True)


def test_a_card_is_served_from_a_file_of_only_its_columns(run, files):
    model, _, new = files
    (card := sitr.simple_rule(model, 1)).save("card.json")
    new.drop(columns="sex").to_csv("new.csv", index=False)
    assert run("predict", "card.json", "new.csv", "--output", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").recommended.tolist() == card.recommend(new).tolist()
    found = json.loads(run("validate", "card.json", "new.csv", *COLUMNS, "--json")[1])
    assert found["gain"]["lower"] > 0
    new.assign(age=new.age * 12).to_csv("new.csv", index=False)
    assert "'age' is far outside" in run("predict", "card.json", "new.csv")[2]
