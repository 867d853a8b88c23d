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


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "y"], "known before randomization"),
        (["--by", "sight"], "site"),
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
