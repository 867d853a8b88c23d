"""The default fit's accuracy and error rates at n = 1,000, beside EconML's causal forest."""

import numpy as np
from designs import DESIGNS, best_value
from peers import causal_forest
from study import arguments, median, percent, print_table, rms, run

import sitr

FOREST_SHARE = 10  # The forest is slow, so it runs on the first tenth of the data sets.


def draw(rng, name):
    return DESIGNS[name](1000, rng), DESIGNS[name](10_000, rng)


def default_fit(rng, name):
    trial, new = draw(rng, name)
    model = sitr.SingleIndexEffect(n_jobs=1)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    treated, (low, high) = model.recommend(new.X) == 1, model.effect_interval(new.X)
    value = best_value(name) - np.mean(np.abs(new.effect) * (treated != (new.effect > 0)))
    limits = sitr.policy_value(model).conf_int()
    return {
        "rmse": rms(model.effect(new.X) - new.effect),
        "worse arm": (treated != (new.effect > 0)).mean(),
        "test rejects": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "value covered": limits[0] <= value <= limits[1],
        "effect covered": ((low <= new.effect) & (new.effect <= high)).mean(),
    }


def forest_fit(rng, name):
    trial, new = draw(rng, name)
    effect = causal_forest(trial.X, trial.y, trial.treatment, n_jobs=1).effect(new.X)
    return {
        "rmse": rms(effect - new.effect),
        "worse arm": ((effect > 0) != (new.effect > 0)).mean(),
    }


def main():
    options = arguments(__doc__, data_sets=200)
    cells = [(name,) for name in DESIGNS]
    ours = run(default_fit, cells, options)
    options.data_sets = max(2, options.data_sets // FOREST_SHARE)
    forest = run(forest_fit, cells, options)
    print_table(
        "Median RMSE of the effect, and % of patients sent to the worse arm (Monte Carlo SE)",
        ["design", "RMSE, sitr", "RMSE, forest", "worse arm, sitr", "worse arm, forest"],
        [
            [*cell, *(median(r[cell]["rmse"]) if cell in r else "-" for r in (ours, forest))]
            + [percent(r[cell]["worse arm"]) if cell in r else "-" for r in (ours, forest)]
            for cell in ours
        ],
    )
    shares = ["test rejects", "value covered", "effect covered"]
    rows = [[*cell, *(percent(r[key]) for key in shares)] for cell, r in ours.items()]
    print_table("Inference, % (Monte Carlo SE)", ["design", *shares], rows)


if __name__ == "__main__":
    main()
