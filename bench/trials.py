"""On real trials: how far the seed moves a fit, and whether a small sample's variation holds up.

It needs SITR_TRIALS, a folder that holds actg175.csv and hillstrom.csv.
"""

import itertools
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from study import arguments, percent, print_table, rms, run

import sitr

ACTG = "age wtkg karnof cd40 cd80 hemo homo drugs race gender str2 symptom"
EMAIL = "recency history mens womens zip_code newbie channel"
# Each trial's file, covariates, outcome, treatment and arms, control first.
TRIALS = {
    "ACTG 175": ("actg175.csv", ACTG, "cd420", "arms", [2, 1]),
    "e-mail": ("hillstrom.csv", EMAIL, "visit", "segment", ["No E-Mail", "Womens E-Mail"]),
    "e-mail, three arms": (
        "hillstrom.csv",
        EMAIL,
        "visit",
        "segment",
        ["No E-Mail", "Womens E-Mail", "Mens E-Mail"],
    ),
}
SEEDS, SAMPLE = 6, 2000


def load(name):
    file, covariates, outcome, treatment, arms = TRIALS[name]
    data = pd.read_csv(Path(os.environ["SITR_TRIALS"]) / file)
    data = data[data[treatment].isin(arms)]
    return data[covariates.split()], data[outcome], data[treatment]


def fit(name, data, rows, seed):
    model = sitr.SingleIndexEffect(control=TRIALS[name][-1][0], n_jobs=1, random_state=seed)
    return model.fit(*(table.iloc[rows] for table in data))


def stability(name, rng):
    X, *_ = data = load(name)
    models = [fit(name, data, rng.permutation(len(X)), rng) for _ in range(SEEDS)]
    se = np.mean([np.diff(model.effect_interval(X), axis=0) for model in models]) / (2 * 1.96)
    effects = [model.effect(X) for model in models]
    moved = max(rms(a - b) for a, b in itertools.combinations(effects, 2)) / se
    findings = Counter((m.form_, *m.get_feature_names_out()[m.coef_ != 0]) for m in models)
    ((form, *covariates), count), *_ = findings.most_common()
    return [name, f"{moved:.2f}", f"{count} of {SEEDS}", f"{form}: {', '.join(covariates)}"]


def held_up(rng, name):
    """The squared error saved over a constant effect, by the other rows' own scores."""
    X, y, treatment = data = load(name)
    own, rest = np.split(rng.permutation(len(X)), [SAMPLE])
    model = fit(name, data, own, 0)
    effect, y, treated = (
        model.effect(X.iloc[rest]),
        y.iloc[rest],
        treatment.iloc[rest] != model.arms_[0],
    )
    scores = (y - y.groupby(treated).transform("mean")) * (treated - treated.mean()) / treated.var()
    return {
        "varies": model.form_ != "constant",
        "saved": 2 * np.cov(effect, scores)[0, 1] - effect.var(),
    }


def main():
    options = arguments(__doc__, data_sets=400)
    rows = [stability(name, np.random.default_rng(options.seed)) for name in TRIALS]
    print_table("Six seeds and row orders", ["trial", "largest move, in SEs", "agree", "on"], rows)
    rows = [
        [name, percent(r["varies"]), percent(100 * r["saved"]), percent(r["saved"] < -1e-12)]
        for (name,), r in run(held_up, [("e-mail",)], options).items()
    ]
    header = ["trial", "variation found %", "error saved, times 10,000", "worse than constant %"]
    print_table(f"Fitted on {SAMPLE:,} rows, and judged on the rest", header, rows)


if __name__ == "__main__":
    main()
