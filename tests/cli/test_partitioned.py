"""`sitr fit --partitioned` reads a folder as `sitr fit` does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from partitioned import make_frame, with_times

import sitr
from sitr.files import _parts
from sitr.rows import _assemble

FLAGS = ["--outcome", "y", "--treatment", "arm", "--covariates", "a,b,c"]


@pytest.fixture(scope="module")
def on_cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        yield ["--partitioned", "--scheduler", cluster.scheduler_address]


def write(frame, count=3):
    Path("trial").mkdir()
    for j, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(f"trial/{j}.parquet", row_group_size=150)


def test_a_folder_is_fitted_on_a_cluster_of_its_own(run, monkeypatch):
    monkeypatch.setattr(_assemble, "_USUAL_ROWS", 14_000)
    write(frame := make_frame(lambda t: 0.3 * t))
    status, out, err = run("fit", "trial", *FLAGS, "--partitioned", "--save", "rule.json")
    assert (status, "40,000 patients" in out, "sitr: pass 5: " in err) == (0, True, True)
    assert np.abs(sitr.load("rule.json").effect(frame) - frame.effect).mean() < 0.03


def test_labels_codes_and_gaps_are_read_as_in_memory(run, on_cluster):
    rng, frame = np.random.default_rng(0), make_frame(n=900)
    frame["arm"] = pd.Categorical.from_codes(frame.arm, ["usual", "new"])
    frame["Y"] = np.where(frame.pop("y") > 0, "Cured", rng.choice(["ill", "ill", "ILL", "NA"], 900))
    frame["b"], frame["c"] = frame.b.round(1).astype(str), rng.choice([1, 2, 5], 900)
    frame["site"], frame["p"] = np.repeat(["042", "42", "7"], 300), rng.uniform(0.45, 0.55, 900)
    frame.loc[::50, "arm"], frame.loc[::7, "a"] = None, np.nan
    frame.to_parquet("trial", partition_cols=["site"])
    flags = [*FLAGS, "--event", "cured", "--categorical", "c", "--strata", "site", "--json"]
    flags += ["--propensity", "p", "--control", "NEW", "--ratio", "--by", "C"]
    status, out, err = run("fit", "trial", *flags, *on_cluster)
    assert (status, out) == (0, run("fit", "trial", *flags)[1])
    dropped = (frame.arm.isna() | (frame.Y == "NA")).sum()
    assert json.loads(out)["n_dropped"] == dropped
    assert f"Dropped {dropped} of 900 rows" in err


@pytest.mark.parametrize(
    "flags",
    [
        ["--observed", "STATUS", "--event", "died", "--horizon", "1", "--model", "multi"],
        ["--observed", "coded", "--event", "DIED", "--horizon", "1"],
        ["--observed", "cnsr", "--horizon", "1", "--target", "survival"],
        ["--ratio", "--exposure", "years", "--strata", "pair"],
    ],
)
def test_every_outcome_is_read_as_in_memory(run, on_cluster, flags, monkeypatch):
    monkeypatch.setattr(_parts, "_MOST_DISTINCT", 100)  # The pairs are more.
    frame = with_times(make_frame(n=400), 0).assign(years=lambda own: np.exp(own.c / 4))
    frame["status"] = np.where(frame.event, "died", np.where(frame.a > 0, "left", "alive"))
    frame["CNSR"], frame["pair"] = 1.0 - frame.event, [f"p{j // 2}" for j in range(400)]
    frame.loc[::50, ["status", "CNSR", "years"]] = None
    write(frame.assign(coded=pd.Categorical(frame.status)))
    status, out, _ = run("fit", "trial", *FLAGS, *flags, "--json", *on_cluster)
    assert (status, out) == (0, run("fit", "trial", *FLAGS, *flags, "--json")[1])
    assert json.loads(out)["n_dropped"] == 8


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", np.inf, "in 1.parquet, column 'a' must be finite; 1 row does not (first: row 201,"),
        ("b", "high", "row 201 of 1.parquet holds 'high'"),
    ],
)
def test_a_bad_value_is_reported_with_its_file_and_row(run, on_cluster, column, value, message):
    frame = make_frame(n=900).round(1).astype({"b": str})
    frame.loc[310, "y"], frame.loc[500, column] = np.nan, value
    write(frame)
    status, _, err = run("fit", "trial", *FLAGS, *on_cluster)
    assert (status, message in err) == (1, True)


def test_numbers_stored_as_text_are_too_many_labels(run, on_cluster, monkeypatch):
    monkeypatch.setattr(_parts, "_MOST_DISTINCT", 400)  # more than any one file has
    write(make_frame(n=900).astype({"b": str}))
    assert run("fit", "trial", *FLAGS, *on_cluster)[2] == (
        "sitr: error: column 'b' has over 400 different values, which is too many for labels. "
        "If they are numbers, --partitioned needs them stored as numbers\n"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["trial", "--partitioned", "--by", "effect"], "--by, but for a covariate, needs every"),
        (["trial", "--partitioned", "--by", "a=0"], "--by with cut points needs every row"),
        (["trial", "--partitioned", "--groups", "effect"], "--groups needs every row"),
        (["trial", "--partitioned", "--covariates", "age"], "has no column 'age'"),
        (["trial", "--scheduler", "127.0.0.1:1"], "--scheduler is for --partitioned"),
        (["trial.csv", "--partitioned"], "reads Parquet, and trial.csv is not"),
    ],
)
def test_what_cannot_be_done_is_refused_before_a_cluster_starts(run, flags, message):
    write(frame := make_frame(n=30))
    frame.to_csv("trial.csv")
    status, _, err = run("fit", *FLAGS, *flags)
    assert (status, message in err) == (1, True)


def test_a_row_without_a_status_is_dropped(run, on_cluster):
    rng, frame = np.random.default_rng(0), make_frame(n=400)
    frame["y"], frame["status"] = rng.exponential(size=400), np.tile(["alive", "died"], 200)
    frame.loc[300:349, "status"] = ""
    write(frame)
    flags = [*FLAGS, "--observed", "status", "--event", "died", "--horizon", "1", "--json"]
    found = json.loads(run("fit", "trial", *flags, *on_cluster)[1])
    assert found["n"] == 350
    assert sum(found["events"]) == ((frame.status == "died") & (frame.y <= 1)).sum()
