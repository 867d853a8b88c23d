"""Coverage, false findings and precision of the default fit, over a grid of trials."""

import itertools
import warnings
from collections import Counter

import numpy as np
from grid import (
    AS_RUN,
    DESIGNS,
    EDGE,
    EFFECTS,
    OPTIONS,
    OUTCOMES,
    RATIO,
    SHAPES,
    USUAL,
    as_recorded,
    control_mean,
    covariates,
    draw,
    exposure,
    full_effect,
    moved,
    with_noise,
)
from study import arguments, inside, percent, print_table, ratio_of_rmses, rms, run
from textbook import compare_arms, compare_doses

import sitr

CELLS = [
    *itertools.product(DESIGNS, USUAL, EFFECTS, ["two arms"]),
    *itertools.product(
        ["simple", "strata", "clusters"],
        ["normal", "30%"],
        ["constant", "curved"],
        ["three arms", "dose"],
    ),
    *itertools.product(["simple"], ["time"], ["constant", "curved"], ["three arms", "dose"]),
]
# Where adjusting can do most harm. Below 1,200 rows, there are 30 more covariates, all of noise.
NOISE = 30
HARD_CELLS = [
    (design, outcome, "constant", "two arms", n)
    for design in (*DESIGNS, "blocks", "small strata")
    for outcome in OUTCOMES
    for n in (100, 300, 1200)
    if outcome not in ("1%", *AS_RUN)
    and (design, n) != ("holdout", 100)  # Half of those would have under five controls.
    and not (n == 1200 and design in DESIGNS and outcome in USUAL)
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
# Dropouts, non-compliance, competing events, ranks, counts, and a propensity that is estimated
AS_RUN_CELLS = [
    (design, outcome, effect, kind)
    for effect in ("constant", "linear")
    for design, outcome, kind in (
        *itertools.product(
            ["simple", "chances", "strata", "clusters", "weights"], AS_RUN, ["two arms"]
        ),
        *(("confounded", own, "two arms") for own in ("normal", "30%", "ratio", "censored")),
        *(("confounded", own, "two arms") for own in AS_RUN if own != "counts"),
        *(("simple", own, "three arms") for own in ("visits", "competing", "rank")),
        ("confounded", "normal", "three arms"),
    )
]
# Kaplan-Meier's curve, or the complete cases, are then biased.
NO_TEXTBOOK = ("time", "visits")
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


def fit_one(rng, estimator, strength, design, outcome, effect, kind, n, noise):
    """Return the model, its average by hand, its mean exposure, and whether it warned.

    A trial that is refused is drawn again.
    """
    options = OPTIONS.get(outcome, {})
    dose = {"dose_degree": 2, "dose_range": (0, 1)} if kind == "dose" else {}
    for refused in itertools.count():
        X, y, treatment, told = draw(rng, design, outcome, effect, kind, strength, n)
        model = estimator(n_jobs=1, **dose, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sitr.exceptions.DataWarning)
            try:
                model.fit(with_noise(rng, X, noise), y, treatment, **told)
            except ValueError:
                if noise and refused < 50:  # So small a trial may lack events, or follow-up.
                    continue
                raise
        by_hand = (
            compare_doses(y, treatment, told, COMPARED[kind])
            if dose
            else compare_arms(y, treatment, told, X=X, **options)
        )
        warned = any(w.category is sitr.exceptions.DataWarning for w in caught)
        weights = told.get("sample_weight")
        given = np.average(exposure(treatment, kind), weights=weights)
        return model, by_hand, given, {"warned": warned, "refused": refused > 0}


def judge(rng, estimator, strength, design, outcome, effect, kind, n=None):
    noise, is_ratio = NOISE * (n is not None and n < 1200), OPTIONS.get(outcome) == RATIO
    model, by_hand, mix, remarks = fit_one(
        rng, estimator, strength, design, outcome, effect, kind, n, noise
    )
    new, dose = with_noise(rng, covariates(rng, NEW_PATIENTS), noise), kind == "dose"
    new = as_recorded(new, outcome)
    full, control = full_effect(new, outcome, effect, strength), control_mean(new, outcome)
    shares, at = exposure(np.array(COMPARED[kind]), kind), 1 if dose else None
    truth = np.squeeze(np.outer(full, [1] if dose else shares))
    # The control's mean rests on other covariates than the effect, so its average stands in for it.
    level, everyone = OUTCOMES[outcome].mean, full_effect(EVERYONE, outcome, effect, strength)
    treated = moved(level, everyone, outcome).mean()
    average, truth = (treated / level, np.exp(truth)) if is_ratio else (treated - level, truth)
    # The best single treatment is the full one, so the gain is from those who are given less.
    given = exposure(model.recommend(new), kind)
    gain = np.mean(moved(control, given * full, outcome) - moved(control, full, outcome))
    # Compliers' effects are whole, but only they gain from a rule. A rank's effects are all halved.
    share = OUTCOMES[outcome].share
    treated, gain = level + share * (treated - level), share * gain
    if outcome == "rank":
        treated += (1 - level - mix * average) / 2 - level / 2
        average, truth = share * average, share * truth
    value, found = sitr.policy_value(model), sitr.average_effect(model)
    link = np.log if is_ratio else np.asarray
    return {
        "average covered": inside(average * shares, found.conf_int()).mean(),
        "value covered": inside(treated + gain, value.conf_int()),
        "gain covered": inside(gain, value.gain_conf_int()),
        "effect covered": inside(truth, model.effect_interval(new, dose=at)).mean(),
        "heterogeneity": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "false misfit": sitr.specification_test(model).pvalue <= 0.05,
        **remarks,
        "error": rms(model.effect(new, at) - truth) / (strength * OUTCOMES[outcome].size),
        "ours": link(found.estimate) - link(average * shares),
        "by hand": link(by_hand) - link(average * shares),
        "se": found.se / found.estimate if is_ratio else found.se,
    }


def measures(results, name):
    """Return each cell's records of one measure, where it applies."""
    if name == "false heterogeneity":
        return {cell: r["heterogeneity"] for cell, r in results.items() if cell[2] not in SHAPES}
    return {cell: r[name] for cell, r in results.items()}


def calibration(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 1, *cell)


def hard(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 1, *cell)


def large(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 2 * np.sqrt(OUTCOMES[cell[1]].n / LARGE), *cell)


def as_run(rng, *cell):
    return judge(rng, sitr.SingleIndexEffect, 1, *cell)


def multi(rng, *cell):
    return judge(rng, sitr.MultiIndexEffect, 2, *cell)


def name_of(cell):
    return ", ".join(map(str, cell))


def precision(results):
    """Return each cell's ratios and their errors."""
    return {
        "RMSE over the textbook's": {
            cell: ratio_of_rmses(r["ours"], r["by hand"])
            for cell, r in results.items()
            if cell[1] not in NO_TEXTBOOK
        },
        "SE over the RMSE": {
            cell: ratio_of_rmses(r["se"], r["ours"]) for cell, r in results.items()
        },
    }


def report_precision(ratios):
    rows = []
    for (name, cells), limit in zip(ratios.items(), (1.1, 1.25), strict=True):
        if cells:
            logs = np.log([ratio for ratio, _ in cells.values()])
            # A design's cells share their random numbers, so their errors may all go one way.
            by_design = Counter()
            for cell, (ratio, se) in cells.items():
                by_design[cell[0]] += se / ratio
            error = np.hypot.reduce(list(by_design.values())) / len(cells)
            over = [sum(r - z * se > limit for r, se in cells.values()) for z in (0, 2)]
            worst = sorted(cells, key=cells.get, reverse=True)[:5]
            listed = "; ".join("{}: {:.2f} ({:.2f})".format(name_of(c), *cells[c]) for c in worst)
            rows.append([name, limit, f"{np.exp(logs.mean()):.3f} ({error:.3f})", *over, listed])
    header = ["measure", "limit", "geometric mean", "cells over", "by two errors", "worst cells"]
    print_table("The average's precision (Monte Carlo SE)", header, rows)


def report(results):
    report_precision(ratios := precision(results))
    rows = []
    for name, (level, side) in LEVELS.items():
        if cells := measures(results, name):
            worst = sorted(cells, key=lambda cell: side * cells[cell].mean())[:3]
            # Three Monte Carlo errors are allowed, except where the level is itself a floor.
            slack = 3 * np.sqrt(level * (100 - level) / len(cells[worst[0]])) * (level != 88)
            missed = sum(side * (100 * r.mean() - level) < -slack for r in cells.values())
            listed = "; ".join(f"{name_of(cell)}: {percent(cells[cell])}" for cell in worst)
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
    shares = [
        name for name in next(iter(results.values())) if name not in ("ours", "by hand", "se")
    ]
    rows = [
        [
            name_of(cell),
            *(f"{100 * r[name].mean():.1f}" for name in shares),
            *(
                "{:.2f} ({:.2f})".format(*each[cell]) if cell in each else "-"
                for each in ratios.values()
            ),
        ]
        for cell, r in results.items()
    ]
    title = "Every cell, in % but for the last two. Error is the effect's RMSE over its size"
    print_table(title, ["cell", *shares, *ratios], rows)


def main():
    options = arguments(__doc__, data_sets=200)
    studies = {calibration: CELLS, hard: HARD_CELLS, large: LARGE_CELLS, multi: MULTI_CELLS}
    studies[as_run] = AS_RUN_CELLS
    for measure, cells in studies.items():
        if results := run(measure, cells, options):
            print(f"\n## {measure.__name__}")
            report(results)


if __name__ == "__main__":
    main()
