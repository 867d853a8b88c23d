"""On real trials: how far the seed moves a fit, and whether a small sample's variation holds up.

It needs SITR_TRIALS, a folder that holds the files named below.
"""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
from peers import bayesian_causal_forest, causal_forest
from study import arguments, mean, percent, print_table, read_trial, rms, run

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
    "welfare": ("gss_welfare.csv", "age polviews income educ marital sex", "Y", "D", [0, 1]),
    "social pressure": (
        "social_pressure.csv",
        "sex yearofbirth primary2004 hhsize",
        "primary2006",
        "messages",
        ["Control", "Neighbors"],
    ),
}
SEEDS, SAMPLE = 6, 2000
# Where the estimators meet their peers, which are slow, and so run on the first few samples.
CONTESTS, CONTEST_SAMPLE, PEER_SAMPLES = ["welfare", "e-mail", "social pressure"], 8000, 5


def load(name):
    file, covariates, outcome, treatment, arms = TRIALS[name]
    data = read_trial(file)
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


def error_saved(effect, y, treated):
    """The squared error saved over a constant effect, by the scores of rows that no fit saw."""
    scores = (y - y.groupby(treated).transform("mean")) * (treated - treated.mean()) / treated.var()
    return 2 * np.cov(effect, scores)[0, 1] - effect.var()


def held_up(rng, name):
    X, y, treatment = data = load(name)
    own, rest = np.split(rng.permutation(len(X)), [SAMPLE])
    model = fit(name, data, own, 0)
    treated = treatment.iloc[rest] != model.arms_[0]
    saved = error_saved(model.effect(X.iloc[rest]), y.iloc[rest], treated)
    return {"varies": model.form_ != "constant", "saved": saved}


def contest(rng, name, fit):
    """`fit` takes X, y and a 0/1 treatment, and gives a function from new patients to effects."""
    X, y, treatment = load(name)
    X, treated = pd.get_dummies(X).to_numpy(float), 1 * (treatment != TRIALS[name][-1][0])
    own, rest = np.split(rng.permutation(len(X)), [CONTEST_SAMPLE])
    effect = fit(X[own], y.to_numpy(float)[own], treated.to_numpy()[own])(X[rest])
    return {"saved": 10_000 * error_saved(effect, y.iloc[rest], treated.iloc[rest])}


def multi_on_trial(rng, name):
    return contest(rng, name, lambda *data: sitr.MultiIndexEffect(n_jobs=1).fit(*data).effect)


def single_on_trial(rng, name):
    return contest(rng, name, lambda *data: sitr.SingleIndexEffect(n_jobs=1).fit(*data).effect)


def forest_on_trial(rng, name):
    return contest(rng, name, lambda *data: causal_forest(*data, n_jobs=1, tuned=True).effect)


def bcf_on_trial(rng, name):
    def fit(X, y, treated):
        sample = bayesian_causal_forest(X, y, treated, np.full(len(X), treated.mean()))

        def effect(new):
            distinct, which = np.unique(new, axis=0, return_inverse=True)
            return sample(distinct, np.full(len(distinct), treated.mean())).mean(axis=1)[which]

        return effect

    return contest(rng, name, fit)


def contests(options):
    cells, options.data_sets = [(name,) for name in CONTESTS], max(2, options.data_sets // 10)
    results = {own: run(own, cells, options) for own in (multi_on_trial, single_on_trial)}
    options.data_sets = min(options.data_sets, PEER_SAMPLES)
    for own, package in ((bcf_on_trial, "stochtree"), (forest_on_trial, "econml")):
        results[own] = run(own, cells, options, package)
    rows = []
    for own, each in results.items():
        for cell, r in each.items():
            ours = results[multi_on_trial].get(cell, r)["saved"][: len(r["saved"])]
            rows.append([*cell, own.__name__, mean(r["saved"]), mean(ours - r["saved"])])
    header = ["trial", "estimator", "error saved, times 10,000", "multi's lead on those samples"]
    print_table(f"Fitted on {CONTEST_SAMPLE:,} rows, and judged on the rest", header, sorted(rows))


def main():
    options = arguments(__doc__, data_sets=400)
    if not options.only:
        rows = [stability(name, np.random.default_rng(options.seed)) for name in TRIALS]
        header = ["trial", "largest move, in SEs", "agree", "on"]
        print_table("Six seeds and row orders", header, rows)
    rows = [
        [name, percent(r["varies"]), percent(100 * r["saved"]), percent(r["saved"] < -1e-12)]
        for (name,), r in run(held_up, [("e-mail",)], options).items()
    ]
    header = ["trial", "variation found %", "error saved, times 10,000", "worse than constant %"]
    print_table(f"Fitted on {SAMPLE:,} rows, and judged on the rest", header, rows)
    contests(options)


if __name__ == "__main__":
    main()
