"""Both estimators beside BCF, on the field's benchmarks with known effects.

benchtm is Sun et al.'s synthetic drug trials, and IHDP is Hill's (2011) children with simulated
outcomes, randomized by a fair coin or as they were confounded. ACIC 2016 is Dorie et al.'s.

It needs SITR_BENCHMARKS, a folder with `benchtm_x.csv.gz`; `ihdp.npz`, with the arrays X, z, y0,
y1, mu0, mu1 and test; and `acic2016_x.csv.gz` with `acic2016.npz`, which has all but X and test.
"""

import argparse
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from peers import bayesian_causal_forest
from scipy.stats import norm
from study import against, arguments, inside, mean, print_table, rms, run

import sitr

PEER_SHARE = 2  # BCF is slow, so it runs on the first half of the data sets.
PATIENTS, NEW_PATIENTS = 500, 2000
# benchtm's scenarios: the control's mean, the modifier, its slope, and the effect's intercept at
# strengths 0, 1 and 2. At 1, the test of the true interaction has 80% power at the 20% level.
SCENARIOS = {
    "ramp": (
        lambda p: 2.30 * (p.X11 + p.X1.eq("Y") / 2),
        lambda p: norm.cdf(p.X11, 0.5, 0.05),
        0.3825,
        (0.2124, 0.05125, -0.1081),
    ),
    "line": (
        lambda p: 1.41 * (p.X14 - p.X8.eq("N")),
        lambda p: p.X14,
        1.103,
        (0.2125, -0.1713, -0.5533),
    ),
    "both": (
        lambda p: 1.38 * (p.X1.eq("N") - p.X17 / 2),
        lambda p: p.X14.gt(0.25) & p.X1.eq("N"),
        0.3621,
        (0.2124, 0.05278, -0.1049),
    ),
    "either": (
        lambda p: 2.90 * (p.X11 - p.X14),
        lambda p: p.X14.gt(0.3) | p.X4.eq("Y"),
        0.4071,
        (0.2127, -0.1177, -0.4463),
    ),
}
DRUG_CELLS = [(name, strength) for name in SCENARIOS for strength in range(3)]


@cache
def read(file):
    path = Path(os.environ["SITR_BENCHMARKS"]) / file
    return dict(np.load(path)) if path.suffix == ".npz" else pd.read_csv(path)


def drug_trial(rng, name, strength):
    """Return X, y and the treatment; then new patients and their effects."""
    control, modifier, slope, intercepts = SCENARIOS[name]
    patients = read("benchtm_x.csv.gz").sample(PATIENTS + NEW_PATIENTS, random_state=rng)
    effect = intercepts[strength] + strength * slope * np.asarray(modifier(patients), float)
    X, treated = patients[:PATIENTS], rng.permutation(PATIENTS) % 2
    y = rng.normal(control(X) + treated * effect[:PATIENTS])
    return X, y, treated, patients[PATIENTS:], effect[PATIENTS:]


def ihdp(rng, _, realization):
    arrays = read("ihdp.npz")
    y0, y1, mu0, mu1, new = (arrays[key][realization] for key in ("y0", "y1", "mu0", "mu1", "test"))
    X, treated = pd.DataFrame(arrays["X"]).add_prefix("x"), rng.integers(2, size=len(y0))
    own = ~np.isin(X.index, new)
    return X[own], np.where(treated, y1, y0)[own], treated[own], X.iloc[new], (mu1 - mu0)[new]


def judged(rng, cell, fit):
    """`fit` takes X, y, the treatment and new patients, and gives their effects and limits."""
    *data, truth = (ihdp if cell[0] == "IHDP" else drug_trial)(rng, *cell)
    effect, (low, high) = fit(*data)
    varies = min(np.ptp(effect), np.ptp(truth)) > 0
    return {
        "rmse": rms(effect - truth),
        "interval score": np.mean(high - low + 40 * np.abs(truth - truth.clip(low, high))),
        "correlation": np.corrcoef(effect, truth)[0, 1] if varies else 0.0,
        "covered": inside(truth, (low, high)).mean(),
    }


def ours(estimator):
    def fit(X, y, treated, new):
        model = estimator(n_jobs=1).fit(X, y, treated, propensity=0.5)
        return model.effect(new), model.effect_interval(new)

    return fit


def multi_on_benchmark(rng, *cell):
    return judged(rng, cell, ours(sitr.MultiIndexEffect))


def single_on_benchmark(rng, *cell):
    return judged(rng, cell, ours(sitr.SingleIndexEffect))


def bcf_on_benchmark(rng, *cell):
    def fit(X, y, treated, new):
        both = pd.get_dummies(pd.concat([X, new])).to_numpy(float)
        sample = bayesian_causal_forest(both[: len(X)], y, treated, np.full(len(X), 0.5))
        draws = sample(both[len(X) :], np.full(len(new), 0.5))
        return draws.mean(axis=1), np.quantile(draws, [0.025, 0.975], axis=1)

    return judged(rng, cell, fit)


def new_realization(rng, X, z):
    """Draw Hill's response surface B, whose effect on the treated is 4."""
    slopes = rng.choice([0, 0.1, 0.2, 0.3, 0.4], X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    mu0, mu1 = np.exp((X + 0.5) @ slopes), X @ slopes
    mu1 += 4 - (mu1 - mu0)[z == 1].mean()
    return rng.normal(mu0), rng.normal(mu1), mu0, mu1


def confounded(rng, name, k):
    """The propensity is estimated. A tenth of the rows are new patients."""
    arrays = read("acic2016.npz" if name == "ACIC 2016" else "ihdp.npz")
    if name == "ACIC 2016":
        X, z = read("acic2016_x.csv.gz"), arrays["z"][k].astype(int)
    else:
        X, z = pd.DataFrame(arrays["X"]).add_prefix("x"), arrays["z"].astype(int)
    y0, y1, mu0, mu1 = (arrays[key][k].astype(float) for key in ("y0", "y1", "mu0", "mu1"))
    new = arrays["test"][k] if name == "IHDP" else rng.permutation(len(X))[: len(X) // 10]
    if name == "new IHDP":
        y0, y1, mu0, mu1 = new_realization(rng, arrays["X"], z)
    own, truth = ~np.isin(X.index, new), mu1 - mu0
    model = sitr.MultiIndexEffect(n_jobs=1, random_state=rng)
    model.fit(X[own], np.where(z, y1, y0)[own], z[own], propensity="estimate")
    return {
        "rmse": rms(model.effect(X.iloc[new]) - truth[new]),
        "covered": inside(truth[new], model.effect_interval(X.iloc[new])).mean(),
    }


def with_estimated_propensity(options):
    def records(name, count, data_sets):
        own = argparse.Namespace(**vars(options) | {"data_sets": max(2, data_sets)})
        return list(run(confounded, [(name, k) for k in range(count)], own).values())

    rows, size = [], options.data_sets
    for name, *counts in (
        ("IHDP", 10, size // 8),
        ("new IHDP", 1, 6 * size),
        ("ACIC 2016", 5, size // 8),
    ):
        if found := records(name, *counts):
            errors, covered = (np.mean([r[key] for r in found], 0) for key in ("rmse", "covered"))
            middle = np.median([r["rmse"] for r in found])
            rows.append([name, mean(errors), f"{middle:.3f}", mean(covered)])
    header = ["", "mean RMSE", "median", "covered"]
    print_table("Multi, with propensity='estimate' (Monte Carlo SE)", header, rows)


def pooled(cells, key):
    """A constant effect has no correlation."""
    return mean(np.concatenate([r[key] for c, r in cells.items() if key != "correlation" or c[1]]))


def main():
    options = arguments(__doc__, data_sets=32)
    with_estimated_propensity(options)
    estimators = {"multi": multi_on_benchmark, "single": single_on_benchmark}
    drugs = {name: run(own, DRUG_CELLS, options) for name, own in estimators.items()}
    options.data_sets = max(2, options.data_sets // PEER_SHARE)
    drugs["BCF"] = run(bcf_on_benchmark, DRUG_CELLS, options, "stochtree")
    realizations = [("IHDP", k) for k in range(10)]  # Their data sets differ only in the coin.
    options.data_sets = max(2, options.data_sets // 4)
    children = {name: run(own, realizations, options) for name, own in estimators.items()}
    keys = ["rmse", "interval score", "correlation", "covered"]
    for title, results, shown in (("benchtm", drugs, keys), ("IHDP", children, keys[::3])):
        rows = [[name, *(pooled(r, key) for key in shown)] for name, r in results.items() if r]
        print_table(f"{title}: means (Monte Carlo SE)", ["", *shown], rows)
    if drugs["multi"] and drugs["BCF"]:
        rows = [[key, against(drugs["multi"], drugs["BCF"], key)] for key in keys[:2]]
        print_table("benchtm: multi over BCF, in geometric mean (Monte Carlo SE)", ["", ""], rows)
        rows = [[*cell, mean(r["covered"])] for cell, r in drugs["multi"].items()]
        print_table("benchtm: multi's coverage", ["scenario", "strength", ""], rows)


if __name__ == "__main__":
    main()
