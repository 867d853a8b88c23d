"""Trials as they are really run: each score with one nuisance model wrong, and on real data.

The calibration grid has each score's coverage and precision: `calibration.py --only as_run`.
"""

import os
import warnings

import numpy as np
import pandas as pd
import textbook
from peers import double_ml
from scipy.special import expit, ndtr
from sklearn.dummy import DummyClassifier
from study import arguments, inside, mean, percent, print_table, read_trial, rms, rmse, run

import sitr

WEIGHT = {"missing_outcomes": "weight"}


def awkward(x):
    """No model here has a term for three covariates, or for the treatment and two."""
    return x[0] * x[1] + np.tanh(x[0] + x[1])


def missing(rng, x, z, wrong):
    """Each design returns y, the treatment, the options, `fit`'s keywords and the true average."""
    odds = -1.5 + 2 * z * (x[0] > 0) * (x[1] > 0) if wrong == "weights" else z * (x[0] + x[1]) - 1
    y = x[0] + z * (1 + (awkward(x) if wrong == "outcome" else x[0])) + rng.normal(size=len(z))
    return np.where(rng.random(len(z)) < expit(odds), np.nan, y), z, WEIGHT, {}, 1


def visits(rng, x, z, wrong):
    """The treated leave by how they did at the visit before."""
    steps = rng.normal(size=(3, len(z)))
    steps[2] += z * (1 + (wrong == "outcome") * awkward([steps[0], x[1]]))
    y = x[0] + steps.cumsum(axis=0)
    odds = 2.0 * (y[:2] > 0) * (x[1] > 0) if wrong == "weights" else 0.7 * y[:2]
    y[1:][(rng.random((2, len(z))) < expit(z * odds - 2)).cumsum(axis=0) > 0] = np.nan
    return y[2], z, WEIGHT, {"earlier": y[:2].T}, 1


def missing_ranks(rng, x, z, wrong):
    """The outcome is lognormal in each arm, so Mann and Whitney's probability is known."""
    kind = np.sign(x[0] * x[1] * x[2]) if wrong == "outcome" else 1
    y = np.exp(2 * (x[0] * (1 + z * (kind - 1)) + z + rng.normal(size=len(z))))
    odds = -1.5 + 2 * z * (x[0] > 0) * (x[1] > 0) if wrong == "weights" else z * x[0] - 1
    y[rng.random(len(z)) < expit(odds)] = np.nan
    return y, z, WEIGHT | {"scale": "rank"}, {}, ndtr(1 / 2) - 1 / 2


def competing(rng, x, z, wrong):
    """Hazards are proportional, or the event's or censoring's falls on three covariates at once."""

    def times(x, z):
        three = 2.0 * (x[:3] > 0).all(axis=0)
        event = three - 1 if wrong == "outcome" else 0.7 * x[0] - 0.7
        leaves = three - 1 if wrong == "weights" else 0.5 * (x[0] + x[1]) - 0.7
        return rng.exponential(np.exp(-np.array([leaves, event - z / 2, 0.7 * x[1] + z / 2 - 1])))

    many = rng.normal(size=(3, 200_000))
    each = (times(many, arm)[1:] for arm in (0, 1))
    control, treated = (np.mean((own < other) & (own < 1)) for own, other in each)
    status, options = (drawn := times(x, z)).argmin(axis=0), {"horizon": 1, "target": "risk"}
    told = {"event": status == 1, "competing": status == 2}
    return drawn.min(axis=0), z, options, told, treated - control


def compliers(rng, x, z, wrong):
    """The outcome model is left out, or uptake follows three covariates at once."""
    hidden, share = (
        rng.normal(size=len(z)),
        np.sign(x[1] * x[2] * x[3]) if wrong == "weights" else x[1],
    )
    took = (hidden > 1.3) | ((z == 1) & (hidden > -share - 0.5))
    y = x[1] + 2 * hidden + took * (1 + x[0]) + rng.normal(size=len(z))
    return y, z, {"baseline": None} if wrong == "outcome" else {}, {"received": took}, 1


def confounded(rng, x, _, wrong):
    """The outcome model is left out, or the propensity's has no covariate."""
    z = 1 * (rng.random(x.shape[1]) < expit(0.6 * x[0] + 0.4 * np.abs(x[1]) - 0.3))
    y = x[0] + np.abs(x[1]) + z * (1 + x[0] / 2) + rng.normal(size=len(z))
    told = {"propensity": DummyClassifier() if wrong == "weights" else "estimate"}
    return y, z, {"baseline": None} if wrong == "outcome" else {}, told, 1


def many_confounders(rng, x, _, wrong):
    """Each of twenty covariates confounds a little."""
    z = 1 * (rng.random(x.shape[1]) < expit(0.2 * (total := x.sum(axis=0))))
    y, told = total / 4 + z + rng.normal(size=len(z)), {"propensity": "estimate"}
    if wrong == "outcome":
        return y + awkward(x), z, {}, told, 1
    return y, z, {}, {"propensity": DummyClassifier()}, 1


DESIGNS = {
    d.__name__: d
    for d in (missing, visits, missing_ranks, competing, compliers, confounded, many_confounders)
}
CELLS = [
    (name, wrong, n) for name in DESIGNS for wrong in ("outcome", "weights") for n in (400, 4000)
]


def one_model_wrong(rng, name, wrong, n):
    x = rng.normal(size=(20 if name == "many_confounders" else 6, n))
    y, z, options, told, truth = DESIGNS[name](rng, x, rng.integers(2, size=n), wrong)
    average = sitr.average_effect(
        sitr.SingleIndexEffect(**options, n_jobs=1).fit(x.T, y, z, **told)
    )
    plain = {key: value for key, value in told.items() if key != "propensity"}
    return {
        "error": average.estimate[0] - truth,
        "by hand": textbook.compare_arms(y, z, plain, **options)[0] - truth,
        "se": average.se[0],
        "covered": inside(truth, average.conf_int())[0],
    }


def real_trials():
    """Yield each one's name, X, y, the treatment as 0 and 1, the options and `fit`'s keywords."""
    blues = read_trial("beat_the_blues.csv")
    given = blues[["bdi.pre", "drug", "length"]], blues["bdi.8m"], blues.treatment == "BtheB"
    yield "Beat the Blues", *given, WEIGHT, {}
    yield "with earlier visits", *given, WEIGHT, {"earlier": blues[["bdi.2m", "bdi.4m", "bdi.6m"]]}
    actg = read_trial("actg175.csv")
    given = actg[["age", "wtkg", "karnof", "cd40", "cd80", "symptom"]], actg.cd496, actg.treat
    yield "ACTG 175", *given, WEIGHT, {"earlier": actg[["cd420"]]}
    jobs = read_trial("jobs2.csv")
    yield (
        "JOBS II",
        jobs.loc[:, "depress1":],
        jobs.depress2,
        jobs.treat,
        {},
        {"received": jobs.comply},
    )
    pbc = read_trial("pbc.csv")
    told = {"event": pbc.status == 2, "competing": pbc.status == 1}
    yield (
        "PBC",
        pbc.loc[:, "age":],
        pbc.time,
        pbc.trt == 1,
        {"horizon": 1826, "target": "risk"},
        told,
    )
    mrc = read_trial("streptomycin.csv")
    given = mrc[["gender", "baseline_condition"]], mrc.rad_num, mrc.arm != "Control"
    yield "streptomycin", *given, {"scale": "rank"}, {}


def beside_the_textbook(rng, X, y, z, options, told):
    """The textbook's standard error is the bootstrap's."""
    average = sitr.average_effect(sitr.SingleIndexEffect(**options).fit(X, y, 1 * z, **told))

    def by_hand(at):
        own = {key: np.asarray(values)[at] for key, values in told.items()}
        return textbook.compare_arms(y.to_numpy()[at], 1 * z.to_numpy()[at], own, **options)[0]

    draws = [by_hand(rng.integers(len(y), size=len(y))) for _ in range(1000)]
    pairs = (average.estimate[0], average.se[0]), (by_hand(slice(None)), np.std(draws))
    return [f"{value:.3g} ({se:.2g})" for value, se in pairs]


def observational():
    pension, nsw = read_trial("pension_401k.csv"), read_trial("nsw_cps.csv")
    given = pension.loc[:, "age":], pension.net_tfa, pension.e401
    studies = {("401(k)", "all"): given, ("401(k)", "treated"): given}
    studies["job training", "treated"] = nsw.loc[:, "age":"re75"], nsw.re78, nsw.treat
    for (name, population), (X, y, z) in studies.items():
        model = sitr.MultiIndexEffect().fit(X, y, z, propensity="estimate")
        ours = sitr.average_effect(model, population=population)
        pairs = (ours.estimate[0], ours.se[0]), double_ml(pd.get_dummies(X), y, z, population)
        yield name, population, *(f"{value:,.0f} ({se:,.0f})" for value, se in pairs)


def main():
    options = arguments(__doc__, data_sets=200)
    rows = [
        [
            *cell,
            mean(r["error"]),
            rmse(r["error"]),
            rmse(r["by hand"]),
            f"{rms(r['se']) / r['error'].std():.2f}",
            percent(r["covered"]),
        ]
        for cell, r in run(one_model_wrong, CELLS, options).items()
    ]
    header = ["design", "wrong", "n", "bias", "RMSE", "the textbook's", "SE over SD", "covered, %"]
    print_table("The average effect (Monte Carlo SE)", header, rows)
    if os.environ.get("SITR_TRIALS") and set(options.only) <= {"real"}:
        rng = np.random.default_rng(options.seed)
        with warnings.catch_warnings(action="ignore", category=sitr.exceptions.SitrWarning):
            rows = [[name, *beside_the_textbook(rng, *given)] for name, *given in real_trials()]
            print_table("Real trials (SE)", ["trial", "sitr", "the textbook"], rows)
            print_table(
                "Observational (SE)", ["", "population", "sitr", "DoubleML"], observational()
            )


if __name__ == "__main__":
    main()
