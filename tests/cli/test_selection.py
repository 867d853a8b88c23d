"""A file with a row for each visit."""

import json

import numpy as np
import pandas as pd
import pytest

FIT = ["--outcome", "y", "--treatment", "arm", "--covariates", "age"]


@pytest.fixture
def visits(run):
    rng = np.random.default_rng(0)
    patients = {"USUBJID": [f"P-{j}" for j in range(150)], "arm": rng.integers(2, size=150)}
    patients |= {"age": rng.integers(30, 80, 150), "sex": rng.choice(["f", "m"], 150)}
    patients["site"] = rng.integers(3, size=150)
    table = pd.DataFrame(patients).merge(pd.DataFrame({"visit": [1, 2, 3]}), "cross")
    table["y"] = (table.arm * table.visit + rng.normal(size=450)).round(3)
    table.to_csv("visits.csv", index=False)
    return table


def test_where_is_as_if_the_file_had_only_those_rows(run, visits):
    last = visits[(visits.visit == 3) & (visits.site != 1)]
    last.assign(both=last.sex + last.site.astype(str)).to_csv("last.csv", index=False)
    flags = ["--where", "visit=3", "--where", "site=0", "--where", "site=2", "--id", "usubjid"]
    flags += ["--strata", "sex", "--strata", "site"]
    status, out, err = run("fit", "visits.csv", *FIT, *flags, "--json")
    assert (status, f"Selected {len(last)} of 450 rows" in err) == (0, True)
    assert out == run("fit", "last.csv", *FIT, "--strata", "both", "--json")[1]
    means = [arm["unadjusted"] for arm in json.loads(out)["arm_table"]]
    np.testing.assert_allclose(means, last.groupby("arm").y.mean(), rtol=1e-5)


def test_visits_are_not_counted_as_patients_in_silence(run, visits):
    assert "USUBJID has 150 values in 450 rows" in run("fit", "visits.csv", *FIT)[2]
    assert "USUBJID has 150" in run("fit", "visits.csv", *FIT[:-1], "age,visit")[2]
    for flags in (["--where", "visit=1"], ["--groups", "USUBJID", "--id", "USUBJID"]):
        status, _, err = run("fit", "visits.csv", *FIT, *flags)
        assert (status, "150 values" in err) == (0, False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--id", "USUBJID"], "'P-0' is in rows 2 and 3"),
        (["--where", "visit"], "COLUMN=VALUE"),
        (["--where", "visit=4"], "--where"),
        (["--where", "week=1"], "week"),
    ],
)
def test_a_selection_that_fails_says_why(run, visits, flags, message):
    status, out, err = run("fit", "visits.csv", *FIT, *flags)
    assert (status, out, message in err) == (1, "", True)
