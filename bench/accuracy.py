"""The estimators' accuracy and error rates at n = 1,000, beside EconML's causal forest."""

import itertools

import numpy as np
from designs import DESIGNS, best_value
from peers import causal_forest
from study import arguments, median, percent, print_table, rms, run

import sitr

FOREST_SHARE = 10  # The forest is slow, so it runs on the first tenth of the data sets.


def draw(rng, name):
    return DESIGNS[name](1000, rng), DESIGNS[name](10_000, rng)


def errors(effect, new):
    worse = (effect > 0) != (new.effect > 0)
    return {"rmse": rms(effect - new.effect), "worse arm": worse.mean()}


def default_fit(rng, name):
    trial, new = draw(rng, name)
    model = sitr.SingleIndexEffect(n_jobs=1)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    treated, (low, high) = model.recommend(new.X) == 1, model.effect_interval(new.X)
    value = best_value(name) - np.mean(np.abs(new.effect) * (treated != (new.effect > 0)))
    limits = sitr.policy_value(model).conf_int()
    return {
        **errors(model.effect(new.X), new),
        "test rejects": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "value covered": limits[0] <= value <= limits[1],
        "effect covered": ((low <= new.effect) & (new.effect <= high)).mean(),
    }


def multi_fit(rng, name):
    trial, new = draw(rng, name)
    model = sitr.MultiIndexEffect(n_jobs=1)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    return errors(model.effect(new.X), new)


def forest_fit(rng, name):
    trial, new = draw(rng, name)
    return errors(causal_forest(trial.X, trial.y, trial.treatment, n_jobs=1).effect(new.X), new)


def constant_benefit(rng, n, p, estimator):
    """Everyone gains three standard errors of the average, so anyone left untreated is a loss."""
    X, treated = rng.normal(size=(2 * n, p)), rng.integers(2, size=n)
    y = rng.normal(X[:n, 0] + X[:n, 1] ** 2 / 2 + treated * 3 * 2 / np.sqrt(n))
    model = getattr(sitr, estimator)(n_jobs=1).fit(X[:n], y, treated, propensity=0.5)
    return {
        "worse arm": np.mean(model.recommend(X[n:]) == 0),
        "test rejects": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "constant": model.form_ == "constant",
    }


def main():
    options = arguments(__doc__, data_sets=200)
    cells = itertools.product((200, 2000), (5, 30), ("SingleIndexEffect", "MultiIndexEffect"))
    results = run(constant_benefit, cells, options)
    rows = [[*cell, *map(percent, r.values())] for cell, r in results.items()]
    header = ["n", "covariates", "estimator", "worse arm", "test rejects", "constant"]
    print_table("A constant benefit of three standard errors, % (Monte Carlo SE)", header, rows)

    cells = [(name,) for name in DESIGNS]
    ours, multi = (run(own, cells, options) for own in (default_fit, multi_fit))
    options.data_sets = max(2, options.data_sets // FOREST_SHARE)
    each = {"single": ours, "multi": multi, "forest": run(forest_fit, cells, options, "econml")}
    print_table(
        "Median RMSE of the effect, and % of patients sent to the worse arm (Monte Carlo SE)",
        ["design", *(f"{key}, {name}" for key in ("RMSE", "worse arm") for name in each)],
        [
            [*cell, *(median(r[cell]["rmse"]) if cell in r else "-" for r in each.values())]
            + [percent(r[cell]["worse arm"]) if cell in r else "-" for r in each.values()]
            for cell in cells
            if any(cell in r for r in each.values())
        ],
    )
    shares = ["test rejects", "value covered", "effect covered"]
    rows = [[*cell, *(percent(r[key]) for key in shares)] for cell, r in ours.items()]
    print_table("Inference, % (Monte Carlo SE)", ["design", *shares], rows)


if __name__ == "__main__":
    main()
