"""Both estimators beside BCF and EconML's forest, on published designs at n = 1,600."""

import time

import numpy as np
import published
from peers import bayesian_causal_forest, causal_forest
from published import CELLS
from study import against, arguments, inside, mean, percent, print_table, rms, run

import sitr

PEER_SHARE = 6  # The peers are slow, so they run on the first sixth of the data sets.
KINDS = {
    "weak": lambda name, spread: spread < 1,
    "constant": lambda name, spread: (name, 0.2) not in CELLS,
}


def judged(rng, name, spread, fit):
    """`fit` takes a trial, and gives a function from new patients to effects and their limits."""
    trial, new = (published.draw(rng, name, spread=spread) for _ in range(2))
    start = time.process_time()
    predict = fit(trial)
    seconds = time.process_time() - start
    effect, limits = predict(new)
    return {
        "rmse": rms(effect - new.effect),
        "covered": inside(new.effect, limits).mean(),
        "width": np.mean(limits[1] - limits[0]),
        "seconds": seconds,
    }


def ours(estimator):
    def fit(trial):
        model = estimator(n_jobs=1)
        model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
        return lambda new: (model.effect(new.X), model.effect_interval(new.X))

    return fit


def multi(rng, *cell):
    return judged(rng, *cell, ours(sitr.MultiIndexEffect))


def single(rng, *cell):
    return judged(rng, *cell, ours(sitr.SingleIndexEffect))


def bcf(rng, *cell):
    def fit(trial):
        sample = bayesian_causal_forest(trial.X, trial.y, trial.treatment, trial.propensity)

        def predict(new):
            draws = sample(new.X, new.propensity)
            return draws.mean(axis=1), np.quantile(draws, [0.025, 0.975], axis=1)

        return predict

    return judged(rng, *cell, fit)


def forest(rng, *cell):
    def fit(trial):
        model = causal_forest(trial.X, trial.y, trial.treatment, n_jobs=1)
        return lambda new: (model.effect(new.X), model.effect_interval(new.X))

    return judged(rng, *cell, fit)


def main():
    options = arguments(__doc__, data_sets=48)
    results = {own.__name__: run(own, CELLS, options) for own in (multi, single)}
    options.data_sets = max(2, options.data_sets // PEER_SHARE)
    for own, package in ((bcf, "stochtree"), (forest, "econml")):
        results[own.__name__] = run(own, CELLS, options, package)
    results = {name: cells for name, cells in results.items() if cells}
    cells = next(iter(results.values()))
    for key, shown in (("rmse", mean), ("covered", percent), ("width", mean)):
        rows = [[*cell, *(shown(own[cell][key]) for own in results.values())] for cell in cells]
        pooled = (np.concatenate([r[key] for r in own.values()]) for own in results.values())
        rows.append(["all", "", *map(shown, pooled)])
        print_table(f"Mean {key} (Monte Carlo SE)", ["design", "spread", *results], rows)
    if "multi" in results:
        first, keys = results.pop("multi"), ("rmse", "width", "seconds")
        rows = [[name, *(against(first, own, k) for k in keys)] for name, own in results.items()]
        print_table("multi over each, in geometric mean (Monte Carlo SE)", ["", *keys], rows)
        rows = [
            [name, kind, against(first, some, "rmse")]
            for name, own in results.items()
            for kind, is_of in KINDS.items()
            if (some := {cell: r for cell, r in own.items() if is_of(*cell)})
        ]
        print_table("The same for the RMSE, by kind of cell", ["", "cells", "rmse"], rows)


if __name__ == "__main__":
    main()
