"""missing_outcomes="weight": the average's bias, error and coverage, beside complete cases."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from study import arguments, inside, mean, percent, print_table, rms, rmse, run

import sitr

# The log odds of a missing outcome, the baseline, and the effect, whose average is 1

DESIGNS = {
    "at random, no signal": (lambda x, z: -1 + 0 * z, lambda x: 0, lambda x: 1),
    "rare": (lambda x, z: -4 + 0 * z, lambda x: x[0], lambda x: 1 + x[0]),
    "by covariate and arm": (lambda x, z: -1 + 1.5 * z * x[0], lambda x: x[0], lambda x: 1 + x[0]),
    # Neither model has a term for three covariates, or for the treatment and two.
    "outcome model wrong": (
        lambda x, z: -1 + z * (x[0] + x[1]),
        lambda x: x[0],
        lambda x: 1 + x[0] * x[1] + np.tanh(x[0] + x[1]),
    ),
    "response model wrong": (
        lambda x, z: -1.5 + 2 * z * (x[0] > 0) * (x[1] > 0),
        lambda x: x[1],
        lambda x: 1 + x[0],
    ),
}
CELLS = [(name, n) for name in DESIGNS for n in (200, 2000)]


def missing(rng, name, n):
    odds, baseline, effect = DESIGNS[name]
    x, z = rng.normal(size=(10, n)), rng.integers(2, size=n)
    y = baseline(x) + z * effect(x) + rng.normal(size=n)
    y[rng.random(n) < expit(odds(x, z))] = np.nan
    model = sitr.SingleIndexEffect(missing_outcomes="weight", n_jobs=1).fit(x.T, y, z)
    average = sitr.average_effect(model)
    return {
        "error": average.estimate[0] - 1,
        "complete cases": np.nanmean(y[z == 1]) - np.nanmean(y[z == 0]) - 1,
        "se": average.se[0],
        "covered": inside(1, average.conf_int())[0],
    }


def real_trials(folder):
    """Yield each trial's missing outcomes, and the average effect by complete cases and by AIPW."""
    trials = {
        "beat_the_blues": ("bdi.8m", "treatment", "TAU", ["bdi.pre", "drug", "length"]),
        "actg175": ("cd496", "treat", 0, ["age", "wtkg", "karnof", "cd40", "cd80", "symptom"]),
    }
    for name, (outcome, arm, control, covariates) in trials.items():
        data = pd.read_csv(Path(folder, f"{name}.csv"))
        y, arms = data[outcome], data[outcome].groupby(data[arm] != control)
        plain = arms.mean().diff().iloc[-1], np.sqrt((arms.sem() ** 2).sum())
        model = sitr.SingleIndexEffect(control=control, missing_outcomes="weight")
        average = sitr.average_effect(model.fit(data[covariates], y, data[arm]))
        each = plain, (average.estimate[0], average.se[0])
        yield name, f"{y.isna().sum()} of {len(y)}", *(f"{v:.1f} ({se:.1f})" for v, se in each)


def main():
    options = arguments(__doc__, data_sets=400)
    rows = [
        [
            *cell,
            mean(r["error"]),
            rmse(r["error"]),
            rmse(r["complete cases"]),
            f"{rms(r['se']) / r['error'].std():.2f}",
            percent(r["covered"]),
        ]
        for cell, r in run(missing, CELLS, options).items()
    ]
    header = ["design", "n", "bias", "RMSE", "complete cases'", "SE over SD", "covered, %"]
    print_table("The average effect (Monte Carlo SE)", header, rows)
    if folder := os.environ.get("SITR_TRIALS"):
        header = ["trial", "missing", "complete cases", "AIPW"]
        print_table("Real trials (SE)", header, real_trials(folder))


if __name__ == "__main__":
    main()
