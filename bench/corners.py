"""Time and memory with many arms, groups or strata, or a dose of high degree. Run it alone.

Each figure is the median of five runs. Memory is the peak of `tracemalloc`, less the input.
"""

import argparse
import gc
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from study import print_table

import sitr

ROWS, REPEATS = 20_000, 5


def trial(n, arms=2, strata=0, clusters=0, weights=False, dose=False):
    """Return the keywords of `fit`. `strata` and `clusters` are their sizes."""
    rng = np.random.default_rng(0)
    X, z, given = rng.normal(size=(n, 10)), rng.integers(arms, size=n), {}
    y = X[:, 2] + X[:, 3] ** 2 / 2 + np.sin(X[:, 0]) + rng.normal(size=n)
    if strata:
        z = rng.permuted(np.arange(n).reshape(-1, strata) % arms, axis=1).ravel()
        given["strata"] = np.arange(n) // strata
    if clusters:
        given["groups"] = np.arange(n) // clusters
        z = z[given["groups"]]
    for codes in given.values():
        y += rng.normal(0, 0.4, n)[codes]
    if weights:
        given["sample_weight"] = rng.gamma(3, size=n)
    curve = np.tanh(X[:, 0] - X[:, 1])
    if dose:
        z = rng.uniform(0, 2, n)
    y += z * (1 + curve) - z**2 / 2 if dose else (z > 0) * (1 + z / arms) * curve
    return {"X": X, "y": y, "treatment": z, **given}


def summarised(given, estimator=sitr.SingleIndexEffect, **options):
    model = estimator(**options).fit(**given)
    str(model.summary())
    return model


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def megabytes(work):
    gc.collect()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_turns(measure, *works):
    """Return the median of each work's measure, and of its ratio to the first's in the same run."""
    runs = np.array([[measure(work) for work in works] for _ in range(REPEATS)])
    return np.median(runs, axis=0), np.median(runs / runs[:, :1], axis=0)


def groups(_):
    designs = {
        "plain": {},
        "weights": {"weights": True},
        "clusters of 10": {"clusters": 10},
        "strata of 40": {"strata": 40},
        "10 strata": {"strata": ROWS // 10},
        "a ratio": {},
    }
    by, rows = np.random.default_rng(1).integers(100, size=ROWS), []
    for name, design in designs.items():
        given, options = trial(ROWS, 20, **design), {}
        if name == "a ratio":
            given["y"], options = np.exp(given["y"] / 3), {"scale": "ratio"}
        work = partial(sitr.average_effect, summarised(given, **options), by)
        (memory,), (taken,) = (in_turns(measure, work)[0] for measure in (megabytes, seconds))
        rows.append([name, f"{memory:.0f}", f"{taken:.2f}"])
    title = f"average_effect for 100 groups of 20 arms, {ROWS:,} rows"
    print_table(title, ["design", "peak MB", "seconds"], rows)


def budgets(_):
    cases = {
        f"a dose of degree {k}": (trial(ROWS, dose=True), {"dose_degree": k}, 1) for k in (2, 4, 10)
    }
    cases["20 arms"], rows = (trial(ROWS, 20), {}, np.linspace(0, 1, 20)), []
    for name, (given, options, cost) in cases.items():
        model = summarised(given, **options)
        times, ratios = in_turns(
            seconds,
            partial(summarised, given, **options),
            partial(sitr.allocate, model, given["X"], 0.2, cost),
            partial(sitr.budget_curve, model, cost),
        )
        rows.append([name, f"{times[0]:.2f}", *(f"{ratio:.2f}" for ratio in ratios[1:])])
    header = ["treatment", "fit and summary, seconds", "allocate, in fits", "budget_curve, in fits"]
    print_table(f"A budget, {ROWS:,} rows", header, rows)


def strata(options):
    designs = {
        "none": {},
        "strata of four": {"strata": 4},
        "pairs": {"strata": 2},
        "clusters of eight": {"clusters": 8},
    }
    rows = []
    for n in (200_000,) if options.quick else (200_000, 10**6):
        for estimator in (sitr.SingleIndexEffect, sitr.MultiIndexEffect):
            works = [partial(summarised, trial(n, **each), estimator) for each in designs.values()]
            figures = zip(*in_turns(megabytes, *works), *in_turns(seconds, *works), strict=True)
            for name, (memory, *rest) in zip(designs, figures, strict=True):
                shown = [f"{memory:.0f}", *(f"{figure:.2f}" for figure in rest)]
                rows.append([f"{n:,}", estimator.__name__, name, *shown])
    header = ["rows", "estimator", "design", "peak MB", "over none", "seconds", "over none"]
    print_table("Strata and clusters, fit and summary()", header, rows)


def arms(_):
    works = [partial(summarised, trial(ROWS, k), sitr.MultiIndexEffect) for k in (2, 20)]
    times, ratios = in_turns(seconds, *works)
    rows = [[k, f"{t:.2f}", f"{r:.1f}"] for k, t, r in zip((2, 20), times, ratios, strict=True)]
    title = f"MultiIndexEffect, fit and summary(), {ROWS:,} rows"
    print_table(title, ["arms", "seconds", "over two arms"], rows)


def main():
    parts = {part.__name__: part for part in (groups, budgets, strata, arms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="leave out the million rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sitr.exceptions.SitrWarning)
    sitr.show_config()
    summarised(trial(1000))  # so that no import is measured
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
