"""Coverage and false findings of the default fit, over a grid of designs, outcomes and effects."""

import itertools
import warnings

import numpy as np
from grid import (
    DESIGNS,
    EDGE,
    EFFECTS,
    OPTIONS,
    OUTCOMES,
    SHAPES,
    control_mean,
    covariates,
    draw,
    exposure,
    full_effect,
    moved,
)
from study import arguments, inside, percent, print_table, rms, run

import sitr

CELLS = [
    *itertools.product(DESIGNS, OUTCOMES, EFFECTS, ["two arms"]),
    *itertools.product(
        ["simple", "strata", "clusters"],
        ["normal", "30%"],
        ["constant", "curved"],
        ["three arms", "dose"],
    ),
    *itertools.product(["simple"], ["time"], ["constant", "curved"], ["three arms", "dose"]),
]
# The path that large trials take. Their effects are scaled down, to stay hard to see.
LARGE = 200_000
LARGE_CELLS = [
    ("simple", "normal", "curved", "two arms", LARGE),
    ("chances", "1%", "linear", "two arms", LARGE),
    ("holdout", "skewed", "constant", "two arms", LARGE),
    ("pairs", "normal", "linear", "two arms", LARGE),
    ("blocks", "normal", "curved", "two arms", LARGE),
    ("weights", "30%", "none", "two arms", LARGE),
    ("strata", "normal", "curved", "three arms", LARGE),
]
# For MultiIndexEffect, with twice the strength, so that most of its fits have terms.
MULTI_CELLS = [
    *((design, "normal", "terms", "two arms") for design in DESIGNS),
    *(
        ("simple", outcome, "terms", "two arms")
        for outcome in ("skewed", "30%", "1%", "time", "ratio")
    ),
    ("simple", "normal", "terms", "dose"),
    ("strata", "normal", "terms", "three arms"),
]
COMPARED = {"two arms": [1], "three arms": [1, 2], "dose": [0.25, 0.5, 0.75, 1]}
# Each measure's level, in percent, and whether it should be above it (1) or below (-1).
LEVELS = {
    "average covered": (95, 1),
    "value covered": (95, 1),
    "gain covered": (95, 1),
    "effect covered": (88, 1),
    "false heterogeneity": (5, -1),
    "false misfit": (5, -1),
}
NEW_PATIENTS = 4000
EVERYONE = EDGE * ((np.indices((200, 200)).reshape(2, -1).T + 0.5) / 100 - 1)  # the two modifiers


def judge(rng, estimator, strength, design, outcome, effect, kind, n=None):
    X, y, treatment, told = draw(rng, design, outcome, effect, kind, strength, n)
    dose = {"dose_degree": 2, "dose_range": (0, 1)} if kind == "dose" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sitr.exceptions.DataWarning)
        model = estimator(n_jobs=1, **dose, **OPTIONS.get(outcome, {})).fit(X, y, treatment, **told)

    new = covariates(rng, NEW_PATIENTS)
    full, control = full_effect(new, outcome, effect, strength), control_mean(new, outcome)
    shares, at = exposure(np.array(COMPARED[kind]), kind), 1 if dose else None
    truth = np.squeeze(np.outer(full, [1] if dose else shares))
    # The control's mean rests on other covariates than the effect, so its average stands in for it.
    level, everyone = OUTCOMES[outcome].mean, full_effect(EVERYONE, outcome, effect, strength)
    treated = moved(level, everyone, outcome).mean()
    average, truth = (
        (treated / level, np.exp(truth)) if outcome == "ratio" else (treated - level, truth)
    )
    # The best single treatment is the full one, so the gain is from those who are given less.
    given = exposure(model.recommend(new), kind)
    gain = np.mean(moved(control, given * full, outcome) - moved(control, full, outcome))
    value = sitr.policy_value(model)
    return {
        "average covered": inside(average * shares, sitr.average_effect(model).conf_int()).mean(),
        "value covered": inside(treated + gain, value.conf_int()),
        "gain covered": inside(gain, value.gain_conf_int()),
        "effect covered": inside(truth, model.effect_interval(new, dose=at)).mean(),
        "heterogeneity": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "false misfit": sitr.specification_test(model).pvalue <= 0.05,
        "warned": any(w.category is sitr.exceptions.DataWarning for w in caught),
        "error": rms(model.effect(new, at) - truth) / (strength * OUTCOMES[outcome].size),
    }


def measures(results, name):
    """Return each cell's records of one measure, where it applies."""
    if name == "false heterogeneity":
        return {cell: r["heterogeneity"] for cell, r in results.items() if cell[2] not in SHAPES}
    return {cell: r[name] for cell, r in results.items()}


def calibration(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 1, *cell)


def large(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 2 * np.sqrt(OUTCOMES[cell[1]].n / LARGE), *cell)


def multi(rng, *cell):
    return judge(rng, sitr.MultiIndexEffect, 2, *cell)


def report(results):
    rows = []
    for name, (level, side) in LEVELS.items():
        if cells := measures(results, name):
            worst = sorted(cells, key=lambda cell: side * cells[cell].mean())[:3]
            # Three Monte Carlo errors are allowed, except where the level is itself a floor.
            slack = 3 * np.sqrt(level * (100 - level) / len(cells[worst[0]])) * (level != 88)
            missed = sum(side * (100 * r.mean() - level) < -slack for r in cells.values())
            listed = "; ".join(f"{', '.join(cell[:4])}: {percent(cells[cell])}" for cell in worst)
            rows.append(
                [name, level, percent(np.concatenate(list(cells.values()))), missed, listed]
            )
    header = ["measure", "level", "all cells", "cells that miss", "worst cells"]
    print_table("Summary, % (Monte Carlo SE)", header, rows)

    names = [*LEVELS, "warned"]
    for position, factor in ((0, "design"), (1, "outcome"), (3, "treatment")):
        rows = []
        for value in dict.fromkeys(cell[position] for cell in results):
            own = {cell: r for cell, r in results.items() if cell[position] == value}
            pooled = (list(measures(own, name).values()) for name in names)
            rows.append([value, *(percent(np.concatenate(r)) if r else "-" for r in pooled)])
        print_table(f"By {factor}, % (Monte Carlo SE)", [factor, *names], rows)
    rows = [
        [*cell[:4], *(f"{100 * v.mean():.1f}" for v in r.values())] for cell, r in results.items()
    ]
    header = ["design", "outcome", "effect", "treatment", *next(iter(results.values()))]
    print_table("Every cell, %. Error is the effect's RMSE over its size", header, rows)


def main():
    options = arguments(__doc__, data_sets=200)
    for measure, cells in ((calibration, CELLS), (large, LARGE_CELLS), (multi, MULTI_CELLS)):
        if results := run(measure, cells, options):
            print(f"\n## {measure.__name__}")
            report(results)


if __name__ == "__main__":
    main()
