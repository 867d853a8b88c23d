"""On real trials: how far the seed moves a fit, and whether a small sample's variation holds up.

It needs SITR_TRIALS, a folder that holds the files named below.
"""

import itertools

import numpy as np
import pandas as pd
from peers import bayesian_causal_forest, causal_forest
from study import arguments, mean, print_table, read_trial, rms, run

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
SEEDS = 6
# Where the estimators meet their peers, which are slow, and so run on the first few samples.
CONTESTS, SAMPLE, PEER_SAMPLES = ["welfare", "e-mail", "social pressure"], 2000, 5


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
    indexes = np.corrcoef([model.index(X) for model in models])
    return [name, f"{moved:.2f}", f"{np.abs(indexes).min():.3f}"]


def error_saved(effect, y, treated):
    """The squared error saved over a constant effect, by the scores of rows that no fit saw."""
    scores = (y - y.groupby(treated).transform("mean")) * (treated - treated.mean()) / treated.var()
    return 2 * np.cov(effect, scores)[0, 1] - effect.var()


def contest(rng, name, fit):
    """`fit` takes X, y and a 0/1 treatment, and gives a function from new patients to effects."""
    X, y, treatment = load(name)
    treated = 1 * (treatment != TRIALS[name][-1][0])
    own, rest = np.split(rng.permutation(len(X)), [SAMPLE])
    effect = fit(X.iloc[own], y.to_numpy(float)[own], treated.to_numpy()[own])(X.iloc[rest])
    return {"saved": 10_000 * error_saved(effect, y.iloc[rest], treated.iloc[rest])}


def multi_on_trial(rng, name):
    return contest(rng, name, lambda *data: sitr.MultiIndexEffect(n_jobs=1).fit(*data).effect)


def single_on_trial(rng, name):
    return contest(rng, name, lambda *data: sitr.SingleIndexEffect(n_jobs=1).fit(*data).effect)


def on_numbers(fit):
    """The peers take no text."""

    def fit_table(X, y, treated):
        columns = (coded := pd.get_dummies(X)).columns
        effect = fit(coded.to_numpy(float), y, treated)
        return lambda new: effect(pd.get_dummies(new)[columns].to_numpy(float))

    return fit_table


def forest_on_trial(rng, name):
    fit = on_numbers(lambda *data: causal_forest(*data, n_jobs=1, tuned=True).effect)
    return contest(rng, name, fit)


def bcf_on_trial(rng, name):
    def fit(X, y, treated):
        sample = bayesian_causal_forest(X, y, treated, np.full(len(X), treated.mean()))

        def effect(new):
            distinct, which = np.unique(new, axis=0, return_inverse=True)
            return sample(distinct, np.full(len(distinct), treated.mean())).mean(axis=1)[which]

        return effect

    return contest(rng, name, on_numbers(fit))


def main():
    options = arguments(__doc__, data_sets=40)
    if not options.only or options.only == ["stability"]:
        rows = [stability(name, np.random.default_rng(options.seed)) for name in TRIALS]
        header = ["trial", "largest move, in SEs", "least correlation of the indexes"]
        print_table("Six seeds and row orders", header, rows)
    cells = [(name,) for name in CONTESTS]
    results = {own: run(own, cells, options) for own in (multi_on_trial, single_on_trial)}
    options.data_sets = min(options.data_sets, PEER_SAMPLES)
    for own, package in ((bcf_on_trial, "stochtree"), (forest_on_trial, "econml")):
        results[own] = run(own, cells, options, package)
    rows = []
    for own, each in results.items():
        for cell, r in each.items():
            ours = results[multi_on_trial].get(cell, r)["saved"][: len(r["saved"])]
            rows.append([*cell, own.__name__, mean(r["saved"]), mean(ours - r["saved"])])
    header = ["trial", "estimator", "error saved, times 10,000", "multi's lead on those"]
    print_table(f"Fitted on {SAMPLE:,} rows, and judged on the rest", header, sorted(rows))


if __name__ == "__main__":
    main()
