"""Times to an event on Cui et al.'s (2023) designs, and risk ratios beside logistic regression."""

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression
from study import arguments, inside, mean, percent, print_table, rms, run
from times import FOREST, HORIZONS, censoring_times, event_times, new_patients

import sitr

LOG_RATIOS = {
    "constant": lambda x: np.full(x.shape[1], -0.4),
    "monotone": lambda x: -0.3 + 0.7 * np.tanh(x[0] - x[1]),
    "U-shaped": lambda x: -0.7 + 0.4 * np.minimum((x[0] - x[1]) ** 2 / 2, 4),
}


def censored(rng, design, estimator):
    x = rng.random((5, 2000))
    chance = special.expit(x[:2]).prod(axis=0) if design == 4 else 0.25 + 5 * x[0] * (1 - x[0]) ** 3
    z = 1 * (rng.random(2000) < chance)
    time = np.minimum(event_times(rng, design, x, z), HORIZONS[design])
    leaves, (new, truth) = censoring_times(rng, design, x, z), new_patients(design)
    model = getattr(sitr, estimator)(horizon=HORIZONS[design], n_jobs=1)
    model.fit(x.T, np.minimum(time, leaves), z, propensity=chance, event=time <= leaves)
    return {
        "squared error": 100 * rms(model.effect(new) - truth) ** 2,
        "effect covered": inside(truth, model.effect_interval(new)).mean(),
    }


def risks(x, shape):
    """Return each arm's risk. The control's is 5%, and varies tenfold over 90% of patients."""
    control = 0.039 * np.exp(0.7 * np.clip((x[2] + x[3]) / np.sqrt(2), -2.5, 2.5))
    return np.array([control, control * np.exp(LOG_RATIOS[shape](x))])


def ratios(rng, shape, n=20_000):
    x, new, z = rng.normal(size=(10, n)), rng.normal(size=(10, 4000)), rng.integers(2, size=n)
    y, truth = 1 * (rng.random(n) < risks(x, shape)[z, np.arange(n)]), risks(new, shape)
    ratio, difference = (
        sitr.SingleIndexEffect(scale=scale, n_jobs=1).fit(x.T, y, z)
        for scale in ("ratio", "difference")
    )

    def columns(x, z):
        return np.vstack([x, z * x, z + 0 * x[0]]).T

    logistic = LogisticRegression(C=1e6).fit(columns(x, z), y)
    control, treated = (logistic.predict_proba(columns(new, arm))[:, 1] for arm in (0, 1))
    log_ratio, absolute = np.log(truth[1] / truth[0]), truth[1] - truth[0]
    return {
        "log ratio": rms(np.log(ratio.effect(new.T)) - log_ratio),
        "logistic": rms(np.log(treated / control) - log_ratio),
        "absolute, by ratio": rms(np.diff(ratio.expected_outcome(new.T))[:, 0] - absolute) / 0.05,
        "absolute, by difference": rms(difference.effect(new.T) - absolute) / 0.05,
        "ratio covered": inside(np.exp(log_ratio), ratio.effect_interval(new.T)).mean(),
        "heterogeneity": sitr.heterogeneity_test(ratio).pvalue <= 0.05,
    }


def main():
    options = arguments(__doc__, data_sets=200)
    cells = [(d, own) for own in ("MultiIndexEffect", "SingleIndexEffect") for d in HORIZONS]
    if results := run(censored, cells, options):
        rows = [
            [
                *cell,
                mean(r["squared error"]),
                FOREST[cell[0]],
                percent(r["effect covered"]),
                f"{np.sqrt(r['squared error'].mean() / FOREST[cell[0]]):.2f}",
            ]
            for cell, r in results.items()
        ]
        header = [
            "design",
            "estimator",
            "100 MSE",
            "forest's",
            "effect covered",
            "RMSE over forest's",
        ]
        print_table("Gain in mean time, n = 2,000 (Monte Carlo SE)", header, rows)
    if results := run(ratios, [(shape,) for shape in LOG_RATIOS], options):
        rows = [
            [*cell, *map(mean, list(r.values())[:4]), *map(percent, list(r.values())[4:])]
            for cell, r in results.items()
        ]
        header = ["log ratio is", *next(iter(results.values()))]
        print_table(
            "RMSE, the absolute effect's over the mean risk; then % (Monte Carlo SE)", header, rows
        )


if __name__ == "__main__":
    main()
