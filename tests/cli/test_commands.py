import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from trial_files import CSV, FLAGS, FRAME

import sitr


@pytest.fixture
def fit(run):
    Path("trial.csv").write_bytes(CSV.encode())
    return lambda *flags: run("fit", "trial.csv", *FLAGS, *flags)


def test_the_demo_runs_as_a_program():
    out = subprocess.check_output([sys.executable, "-m", "sitr", "demo"], text=True)
    assert "There is strong evidence" in out
    assert "Backend: cpp." in out


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sitr", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "scipy", "sklearn", "pyarrow"}


def test_the_version_is_printed(run):
    assert run("--version") == (0, f"sitr {sitr.__version__}\n", "")


def test_a_saved_rule_reproduces_the_librarys_recommendations(run, fit):
    assert (
        fit("--save", "rule.json", "--lower-is-better", "--control", "DRUG", "--propensity", "1/2")[
            0
        ]
        == 0
    )
    assert run("predict", "rule.json", "trial.csv", "--output", "out.csv")[:2] == (0, "")
    used, X = FRAME.dropna(subset=["score", "arm"]), FRAME[["age", "weight", "site"]]
    model = sitr.SingleIndexEffect(control="drug", higher_is_better=False)
    model.fit(X.loc[used.index], used.score, used.arm, propensity=0.5)
    written = pd.read_csv("out.csv")
    assert written.recommended.tolist() == model.recommend(X).tolist()
    assert written.id.tolist() == FRAME.id.tolist()
    np.testing.assert_allclose(written.effect, model.effect(X))


def test_a_sum_of_terms_goes_from_file_to_json_report_and_predictions(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 3)), columns=["a", "<b>", "c"])
    truth = frame.a + 2 * (frame["<b>"] > 0) - 1
    frame["z"] = rng.integers(2, size=1500)
    frame.assign(y=frame.z * truth + rng.normal(size=1500)).to_csv("t.csv", index=False)
    flags = ["--outcome", "y", "--treatment", "z", "--covariates", "a,<b>,c", "--model", "multi"]
    status, out, _ = run("fit", "t.csv", *flags, "--json", "--save", "r.json", "--report", "r.html")
    terms = {term["name"] for term in json.loads(out)["terms"]}
    assert (status, terms) == (0, {"line in a", "step in <b>"})
    page = Path("r.html").read_text()
    assert "<td>&lt;b&gt;</td><td>step up at" in page
    assert "What each term adds" in page
    written = pd.read_csv(io.StringIO(run("predict", "r.json", "t.csv")[1]))
    assert list(written)[-3:] == ["y", "effect", "recommended"]
    assert np.mean(written.recommended == (truth > 0)) > 0.95


def test_a_time_to_an_event_goes_from_file_to_report(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "arm": rng.choice(["A", "B"], 900)})
    time, leaves = rng.exponential(np.exp(frame.x * (frame.arm == "B"))), rng.exponential(3, 900)
    frame = frame.assign(t=np.minimum(time, leaves), status=np.where(time < leaves, "died", "left"))
    frame.assign(status=frame.status.mask(frame.index < 2)).to_csv("t.csv", index=False)
    flags = ["fit", "t.csv", "--outcome", "t", "--treatment", "arm", "--covariates", "x"]
    assert "need --observed" in run(*flags, "--horizon", 1)[2]
    flags += ["--observed", "status"]
    assert "--event 'died' or --event 'left'" in run(*flags, "--horizon", 1)[2]
    flags += ["--event", "died"]
    assert "needs --horizon" in run(*flags)[2]
    found = json.loads(run(*flags, "--horizon", 1, "--json", "--report", "r.html")[1])
    used = frame[2:]
    events = ((used.status == "died") & (used.t <= 1)).groupby(used.arm).sum().tolist()
    assert (found["n_dropped"], found["horizon"], found["events"]) == (2, 1, events)
    page = Path("r.html").read_text()
    assert "An event is where status is died" in page
    assert "Kaplan-Meier curves" in page


def test_cnsr_and_single_precision_times_are_read_from_a_stata_file(run):
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=600)
    visit = rng.geometric(0.3 - 0.15 * arm)
    years = (visit.clip(0, 5) / 10).astype("float32")
    frame = pd.DataFrame(
        {"x": rng.normal(size=600), "arm": arm, "t": years, "CNSR": 1 * (visit > 5)}
    )
    frame.to_stata("t.dta", write_index=False)
    flags = "fit t.dta --outcome t --treatment arm --covariates x --observed CNSR --horizon 0.2"
    for named in ([], ["--event", "0"]):
        _, out, err = run(*flags.split(), "--target", "survival", "--json", *named)
        assert json.loads(out)["events"] == np.bincount(arm, visit <= 2).tolist()
        assert ("To say so, give --event 0" in " ".join((out + err).split())) == (not named)


def test_rate_ratios_go_from_file_to_predictions(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=2000), "z": rng.integers(2, size=2000)})
    frame["years"] = rng.uniform(1, 3, 2000)
    rate = np.exp(frame.x / 2)
    frame.assign(falls=rng.poisson(frame.years * rate / (1 + frame.z))).to_csv("t.csv", index=False)
    flags = ["--outcome", "falls", "--treatment", "z", "--covariates", "x", "--exposure", "years"]
    assert "it needs --ratio" in run("fit", "t.csv", *flags)[2]
    assert "rate ratios" in " ".join(
        run("fit", "t.csv", *flags, "--ratio", "--save", "r.json")[1].split()
    )
    written = pd.read_csv(io.StringIO(run("predict", "r.json", "t.csv", "--expected")[1]))
    np.testing.assert_allclose(written.effect, 0.5, atol=0.05)
    assert np.median(np.abs(written.expected_0 / rate - 1)) < 0.07


def test_design_flags_reach_the_model(run):
    FRAME.assign(
        p=0.5,
        w=1 + FRAME.id % 2,
        ward=FRAME.id % 30,
        cured=np.where(FRAME.score > 0, "cured", "ill"),
    ).to_csv("t.csv")
    flags = [
        "--outcome",
        "cured",
        "--treatment",
        "arm",
        "--covariates",
        "age,w",
        "--categorical",
        "w",
    ]
    assert "--event" in run("fit", "t.csv", *flags)[2]
    design = ["--event", "cured", "--strata", "site", "--groups", "ward", "--weights", "w"]
    out = " ".join(run("fit", "t.csv", *flags, *design)[1].split())
    for phrase in ("risk differences", "within 3 strata", "30 clusters", "Sampling weights", "w=2"):
        assert phrase in out
    stated = {
        run("fit", "t.csv", *FLAGS, "--json", "--propensity", p)[1]
        for p in ("p", "0.5", "drug=.5,control=1/2")
    }
    assert [json.loads(out)["n"] for out in stated] == [297]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--save", "trial.csv"], "would overwrite an input"),
        (["--save", "same", "--report", "./same"], "would overwrite the file for --report"),
        (["--report", "nowhere/r.html"], "folder does not exist"),
        (["--control", "contrl"], "Did you mean 'control'"),
        (["--covariates", "age,score"], "as the outcome, and as a covariate"),
        (["--propensity", "50"], "not a percentage"),
        (["--treatment", "id"], "limit is 20 arms. If it is a dose, set --dose-degree"),
        (["--treatment", "id", "--dose-degree", "1000000"], "limit is 10"),
        (["--dose-degree", "two"], "invalid int value"),
    ],
)
def test_an_error_is_short_and_changes_nothing(fit, flags, message):
    status, out, err = fit(*flags)
    assert (status > 0, out, err.count("\n") <= 2) == (True, "", True)
    assert message in err
    assert [path.read_bytes() for path in Path().iterdir()] == [CSV.encode()]


def test_covariates_are_required_with_the_reason(run):
    status, _, err = run("fit", "t.csv", *FLAGS[:4])
    assert (status, "before randomization" in err) == (2, True)
    assert run("fit", "t.csv", *FLAGS)[2] == "sitr: error: t.csv: No such file or directory\n"


def test_a_link_to_the_input_is_the_input(fit):
    Path("link.html").hardlink_to("trial.csv")
    assert "would overwrite an input" in fit("--report", "link.html")[2]


def test_a_missing_extra_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert 'pip install ".[cli]"' in fit()[2]


def test_a_spreadsheet_will_not_run_the_output(run):
    frame = FRAME.assign(
        arm=FRAME.arm.map({"control": "=1+1", "drug": "@cmd"}), **{"+note": "-2+3"}
    )
    frame.to_csv("t.csv", index=False)
    run("fit", "t.csv", *FLAGS, "--save", "rule.json")
    written = pd.read_csv(io.StringIO(run("predict", "rule.json", "t.csv")[1]))
    assert set(written.recommended) == {"'=1+1", "'@cmd"}
    assert set(written["'+note"]) == {"'-2+3"}
    assert written.score.min() == FRAME.score.min() < 0


REAL = {
    "actg175.csv": "cd420 arms age,wtkg,karnof,cd40,cd80,hemo,homo,drugs,race,gender,str2,symptom",
    "gss_welfare.csv": "Y D age,polviews,income,educ,marital,sex",
    "social_pressure.csv": "primary2006 messages sex,yearofbirth,primary2004,hhsize",
    "star_kindergarten.csv": "gktreadss gkclasstype gender,race,gkfreelunch --strata gkschid",
    "thornton_hiv.dta": "got tinc age,distvct --dose-degree 2",
    "opt.csv": "Birthweight Group Clinic,Age,BMI,Education,Hypertension,Diabetes",
    "indo_rct_pep.dta": "outcome group age,risk,gender --event yes --lower-is-better",
    "prostate.sas7bdat": "SURVTIME RX AGE,WT,HG,BM",
    "adsl.xpt": "BMIBL TRT01PN AGE,SEX",
}
# The last comparison's difference in means, and how far adjustment may move it.
EXPECTED = {
    "actg175.csv": ("3 vs 0", 38.2, 6),
    "gss_welfare.csv": ("1 vs 0", -0.346, 0.01),
    "social_pressure.csv": ("Neighbors vs Civic Duty", 0.063, 0.003),
    "star_kindergarten.csv": ("SMALL CLASS vs REGULAR + AIDE CLASS", 5.1, 1.5),
    "thornton_hiv.dta": ("dose 2.84 vs 0", 0.5, 0.2),
    "opt.csv": ("T vs C", 36, 15),
    "indo_rct_pep.dta": ("indomethacin vs placebo", -0.077, 0.01),
    "prostate.sas7bdat": ("1 vs 0", 1.4, 2),
    "adsl.xpt": ("81 vs 0", 1.7, 0.5),
}


@pytest.mark.parametrize("name", REAL)
def test_real_trials_are_reported(run, trials, name):
    outcome, treatment, covariates, *flags = REAL[name].split()
    flags += ["--outcome", outcome, "--treatment", treatment, "--covariates", covariates]
    status, out, _ = run("fit", trials / name, *flags, "--json", "--report", "report.html")
    comparison, estimate, tolerance = EXPECTED[name]
    last = json.loads(out)["average_effects"][-1]
    assert (status, last["comparison"]) == (0, comparison)
    assert last["estimate"] == pytest.approx(estimate, abs=tolerance)
    assert "dropped" in Path("report.html").read_text(encoding="utf-8").lower()
