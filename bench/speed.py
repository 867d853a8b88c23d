"""Speed and memory, as ratios to a peer in the same run. Run nothing else beside it."""

import argparse
import csv
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import published
from peers import causal_forest, interaction_design, kernel_regression, linear_forest
from study import RUNS, print_table, rms

import sitr
from sitr.datasets import simulate
from sitr.smoothing import local_linear

RUNS_EACH = 5
HEADER = ["work", "seconds", "measure", "effect RMSE"]


def race(repeats, *works):
    """Return each work's median time. They take turns, so that a slow spell hits all alike."""
    times = np.empty((repeats, len(works)))
    for repeat in range(repeats):
        for j, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[repeat, j] = time.perf_counter() - start
    return np.median(times, axis=0)


def fit(trial, **options):
    model = sitr.SingleIndexEffect(**options)
    return model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)


def error(model):
    new = simulate("u_shaped", 20_000, 1)
    return f"{rms(model.effect(new.X) - new.effect(new.X)):.3f}"


def smoother(n, ordered=False, centred=False, ties=False, simd="", bandwidth=0.3, **options):
    rng = np.random.default_rng(0)
    index = rng.normal(size=n)
    y = rng.normal(size=n)
    z = rng.random(n).round()
    half = np.full(n, 0.5)
    index = np.sort(index) if ordered else index * (rng.random(n) < 0.02 if ties else 1)
    variance, X = half**2, rng.normal(size=(n, 10)) if centred else None

    def work():
        with patch.dict(os.environ, SITR_SIMD=simd):
            local_linear(index, y, z, half, variance, bandwidth, covariates=X, **options)

    return work


def kernel(_):
    n, rows = 10**6, []
    index = np.random.default_rng(1).normal(size=n)
    kinds = {
        "sorted": {"ordered": True},
        "unsorted": {},
        "unsorted, u-hat for 10": {"centred": True},
        "98% ties": {"ties": True},
        "one window holds all": {"bandwidth": 100.0},
    }
    for name, kind in kinds.items():
        variants = ({"n_threads": 2}, {"n_threads": 1}, {"backend": "cython"})
        works = [smoother(n, **kind, **variant) for variant in variants]
        sort, two, one, cython = race(15, lambda: np.argsort(index), *works)
        ratios = (two / sort, one / two, cython / one)
        rows.append([name, f"{two:.3f}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["index", "seconds", "argsorts", "2 threads against 1", "Cython against 1 thread"]
    print_table("local_linear, n = 1,000,000", header, rows)

    (ours,) = race(51, smoother(10_000))
    (theirs,) = race(1, lambda: kernel_regression(index[:10_000], index[-10_000:], 0.1))
    row = [
        "local_linear, n = 10,000",
        f"{ours:.4f}",
        f"{theirs / ours:.0f} times faster than KernelReg",
        "",
    ]
    print_table("Against statsmodels", HEADER, [row])


def instruction_sets(_):
    from sitr.smoothing._sitr_cpp import instruction_sets

    names = instruction_sets()[::-1]
    models = [fit(simulate(name, 1000, 0), regularize=False, n_jobs=1) for name in ("sim2", "sim5")]

    def resampler(model, simd):
        def work():
            with patch.dict(os.environ, SITR_SIMD=simd):
                sitr.bootstrap(model, 200, progress=False)

        return work

    works = {
        "local_linear, sorted": [smoother(10**6, ordered=True, simd=s, n_threads=1) for s in names],
        "bootstrap, two arms": [resampler(models[0], s) for s in names],
        "bootstrap, three arms": [resampler(models[1], s) for s in names],
    }
    times = {work: race(9, *each) for work, each in works.items()}
    rows = [[work, *(f"{each[0] / t:.2f}" for t in each)] for work, each in times.items()]
    print_table("Speed on one thread, against the portable build", ["work", *names], rows)


def against_forest(_):
    rows, forest_times = [], []
    for n, repeats in ((1000, 7), (100_000, 1)):
        trial, kept = simulate("u_shaped", n, 0), {}
        (ours,) = race(5, lambda t=trial, k=kept: k.update(sitr=fit(t)))
        (theirs,) = race(
            repeats,
            lambda t=trial, k=kept: k.update(forest=causal_forest(t.X, t.y, t.treatment, 2)),
        )
        accuracy = f"{error(kept['sitr'])}; forest {error(kept['forest'])}"
        rows.append(
            [f"fit, n = {n:,}", f"{ours:.2f}", f"{theirs / ours:.1f} times faster", accuracy]
        )
        forest_times.append(theirs)
    model = fit(simulate("sim2", 1000, 0), regularize=False)
    (seconds,) = race(5, lambda: sitr.bootstrap(model, 999, progress=False))
    measure = f"{seconds / forest_times[0]:.2f} forest fits at n = 1,000"
    rows.append(["999 bootstrap refits, simulation 2", f"{seconds:.2f}", measure, ""])
    print_table("Against CausalForestDML", HEADER, rows)


def two_arms(n, effect, p=10, binary=False):
    """Return X, y, treatment and the true effect, for a curved baseline and noise of SD 1."""
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, p)), rng.integers(2, size=n)
    curve = np.tanh(X[:, 0] - X[:, 1])
    truth = {
        "strong": lambda: curve,
        "weak": lambda: 16 / np.sqrt(n) * curve,
        "a weak sum": lambda: (
            16 / np.sqrt(n) * ((X[:, 0] > 0.5) + X[:, 1] / 2 + X[:, 4] * (X[:, 5] > 0))
        ),
        "constant": lambda: np.full(n, 0.3),
        "two indexes": lambda: curve + np.abs(X[:, 4] + X[:, 5]),
        "a step and a product": lambda: (X[:, 0] > 0.5) + X[:, 4] * (X[:, 5] > 0),
    }[effect]()
    if binary:
        return X, 1.0 * (rng.random(n) < 0.4 + 0.2 * np.tanh(X[:, 2]) + z * truth / 2), z, truth / 2
    return (
        X,
        X[:, 2] + X[:, 3] ** 2 / 2 + np.sin(X[:, 0]) + z * truth + rng.normal(size=n),
        z,
        truth,
    )


def summarised(X, y, treatment, estimator=sitr.SingleIndexEffect, told=None, **options):
    model = estimator(**options).fit(X, y, treatment, **told or {})
    str(model.summary())
    return model


def signals(_):
    cases = {
        "1,000,000 rows, strong": (10**6, "strong"),
        "1,000,000 rows, weak": (10**6, "weak"),
        "1,000,000 rows, constant": (10**6, "constant"),
        "1,000,000 rows, weak, 0/1 outcome": (10**6, "weak", 10, True),
        "100,000 rows, strong": (10**5, "strong"),
        "100,000 rows, weak": (10**5, "weak"),
        "20,000 rows, strong": (20_000, "strong"),
        "20,000 rows, weak": (20_000, "weak"),
        "5,000 rows, 1,000 covariates, strong": (5000, "strong", 1000),
    }
    rows = []
    for name, case in cases.items():
        (X, y, z, truth), kept = two_arms(*case), {}
        design = interaction_design(X, z)
        ours, lstsq = race(
            RUNS_EACH,
            lambda data=(X, y, z), kept=kept: kept.update(model=summarised(*data)),
            partial(np.linalg.lstsq, design, y, rcond=None),
        )
        model = kept["model"]
        rows.append(
            [
                name,
                f"{ours:.2f}",
                f"{ours / lstsq:.1f} lstsq",
                f"{rms(model.effect(X) - truth):.4f}",
            ]
        )
        if case == (10**6, "strong"):
            (first,) = race(1, partial(model.effect_interval, X))
            interval, effect = race(5, partial(model.effect_interval, X), partial(model.effect, X))
            measure = f"{interval / effect:.1f} times effect; the first call, {first / effect:.1f}"
            rows.append(["effect_interval on those rows", f"{interval:.2f}", measure, ""])
    print_table("fit and summary()", HEADER, rows)


def several_terms(_):
    rows = []
    for effect in ("a weak sum", "constant", "two indexes"):
        (X, y, z, truth), kept = two_arms(10**6, effect), {}
        multi, lstsq = race(
            RUNS_EACH,
            lambda data=(X, y, z), k=kept: k.update(model=summarised(*data, sitr.MultiIndexEffect)),
            partial(np.linalg.lstsq, interaction_design(X, z), y, rcond=None),
        )
        accuracy = f"{rms(kept['model'].effect(X) - truth):.4f}"
        rows.append([effect, f"{multi:.1f}", f"{multi / lstsq:.1f} lstsq", accuracy])
    print_table("MultiIndexEffect on 1,000,000 rows, fit and summary()", HEADER, rows)


def wide_terms(_):
    X, y, z, _ = two_arms(5000, "strong", 1000)
    kinds = sitr.MultiIndexEffect, sitr.SingleIndexEffect
    multi, single = race(1, *(partial(summarised, X, y, z, kind) for kind in kinds))
    row = ["MultiIndexEffect", f"{multi:.0f}", f"{multi / single:.1f} times SingleIndexEffect"]
    print_table("5,000 rows of 1,000 covariates, fit and summary()", HEADER[:3], [row])


def acic(folder, instance=0):
    """Return the covariates of ACIC 2016, and one instance's outcomes under a fair coin."""
    arrays, X = np.load(folder / "acic2016.npz"), pd.read_csv(folder / "acic2016_x.csv.gz")
    z = np.random.default_rng(0).integers(2, size=len(X))
    return X, np.where(z, arrays["y1"][instance], arrays["y0"][instance]).astype(float), z


def ordinary_trials(_):
    aw2, rows = published.draw(np.random.default_rng(0), "aw2"), []
    trials = {"aw2, n = 1,600": (pd.DataFrame(aw2.X), aw2.y, aw2.treatment)}
    if folder := os.environ.get("SITR_BENCHMARKS"):
        trials["ACIC 2016"] = acic(Path(folder))
    for name, (X, y, z) in trials.items():
        ours, theirs = race(
            RUNS_EACH,
            partial(summarised, X, y, z, sitr.MultiIndexEffect),
            partial(linear_forest, pd.get_dummies(X, dtype=float).to_numpy(), y, z, 2),
        )
        rows.append([name, f"{ours:.2f}", f"{theirs / ours:.1f} times faster"])
    print_table("MultiIndexEffect and its summary(), against the linear forest", HEADER[:3], rows)


def outcome_types(_):
    X, y, z, truth = two_arms(10**6, "strong")
    rng, rate = np.random.default_rng(1), np.exp(0.3 * (X[:, 2] + z * truth))
    lasts, leaves = rng.exponential(1 / rate), rng.exponential(np.exp(1 - 0.3 * X[:, 2] - 0.3 * z))
    years = rng.uniform(0.5, 1.5, len(z))
    kinds = {
        "a time to an event": (
            np.minimum(lasts, leaves),
            {"event": lasts <= leaves},
            {"horizon": 1},
        ),
        "a risk ratio": (1.0 * (rng.random(len(z)) < rate / 20), {}, {"scale": "ratio"}),
        "a rate ratio": (rng.poisson(rate * years), {"exposure": years}, {"scale": "ratio"}),
    }
    against_plain(X, y, z, {name: (X, own, z, *rest) for name, (own, *rest) in kinds.items()})


def as_run(_):
    X, y, z, truth = two_arms(n := 10**6, "strong")
    rng, weight = np.random.default_rng(1), {"missing_outcomes": "weight"}
    visits = y[:, None] + rng.normal(size=(n, 2))
    gone = (rng.logistic(size=(n, 2)) > 2 + visits / 2).cumsum(axis=1) > 0
    visits[gone[:, 0], 1], seen = np.nan, np.where(gone[:, 1], np.nan, y)
    took = np.where(rng.logistic(size=n) < 1 + X[:, 3], z, rng.integers(2, size=n))
    chosen = 1 * (rng.logistic(size=n) < X[:, 2] / 2 + X[:, 0] / 2)
    times = rng.exponential(np.exp(0.3 * np.c_[3 - X[:, 2], -X[:, 2] - z * truth, 3 + X[:, 3]]))
    ends = {"event": times.argmin(axis=1) == 1, "competing": times.argmin(axis=1) == 2}
    half = slice(n // 2)
    kinds = {
        "missing outcomes": (X, seen, z, {}, weight),
        "with two earlier visits": (X, seen, z, {"earlier": visits}, weight),
        "compliers": (X, y + (took - z) * truth, z, {"received": took}, {}),
        "a competing event": (X, times.min(axis=1), z, ends, {"horizon": 1, "target": "risk"}),
        "ranks": (X, y, z, {}, {"scale": "rank"}),
        "counts that add up to it": (
            X[half],
            y[half],
            z[half],
            {"frequency": np.full(n // 2, 2)},
            {},
        ),
        "an estimated propensity": (
            X,
            y + (chosen - z) * truth,
            chosen,
            {"propensity": "estimate"},
            {},
        ),
    }
    against_plain(X, y, z, kinds)


def against_plain(X, y, z, kinds):
    works = [partial(summarised, *given, told=told, **o) for *given, told, o in kinds.values()]
    plain, *times = race(RUNS_EACH, partial(summarised, X, y, z), *works)
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / plain:.1f} times a plain outcome", ""]
        for name, seconds in zip(kinds, times, strict=True)
    ]
    print_table("1,000,000 rows, fit and summary()", HEADER, rows)


def decisions(_):
    rng, n = np.random.default_rng(0), 10**6
    X, z = rng.normal(size=(n, 10)), rng.integers(2, size=n)
    y = X[:, 2] + z * np.tanh(X[:, 0] - X[:, 1]) + rng.normal(size=n)
    model, other = sitr.SingleIndexEffect().fit(X, y, z), y + rng.normal(size=n)
    scores = sitr.effect_scores(model)[:, 0]
    works = {
        "profile_table": lambda: sitr.profile_table(model),
        "average_effect by quartile": lambda: sitr.average_effect(model, "x0"),
        "ranking_curve": lambda: sitr.ranking_curve(model),
        "metrics.ranking_curve": lambda: sitr.metrics.ranking_curve(scores, X[:, 0]),
        "allocate": lambda: sitr.allocate(model, X, 0.2),
        "budget_curve": lambda: sitr.budget_curve(model),
        "simple_rule": lambda: sitr.simple_rule(model),
        "validate": lambda: sitr.validate(model, X, other, z),
    }
    # Each turn fits the model again, since it keeps some of its answers.
    fitting, *times = race(5, lambda: model.fit(X, y, z), *works.values())
    rows = [[name, f"{t:.2f}", f"{t / fitting:.2f}"] for name, t in zip(works, times, strict=True)]
    RUNS.mkdir(exist_ok=True)
    write = partial(sitr.write_report, model, RUNS / "report.html")
    again, writing = race(5, lambda: model.fit(X, y, z), write)
    rows.append(["write_report", f"{writing:.2f}", f"{writing / again:.2f}"])
    print_table(
        f"A million rows, whose fit takes {fitting:.2f} s", ["work", "seconds", "fits"], rows
    )


def serving(_):
    trial = simulate("u_shaped", 8000, 0)
    frame = pd.DataFrame(trial.X).add_prefix("x")
    rule = (
        sitr.MultiIndexEffect()
        .fit(frame, trial.y, trial.treatment, propensity=trial.propensity)
        .rule(budget=0.2)
    )
    forest, rows = causal_forest(trial.X, trial.y, trial.treatment, -1), []
    kinds = {"a dataframe": frame[:1], "a dict": frame.iloc[0].to_dict(), "an array": trial.X[:1]}
    for name, row in kinds.items():
        ours, theirs = race(101, partial(rule.recommend, row), partial(forest.effect, trial.X[:1]))
        rows.append([name, f"{1000 * ours:.2f}", f"{theirs / ours:.0f}"])
    print_table("One row's recommend", ["row", "ms", "times faster than the forest"], rows)


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not count the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure_fit(n):
    """In a fresh process: the time, the memory of data, fit and summary, and the input's size."""
    fit(simulate("u_shaped", 1000, 0))
    before, trial, kept = peak_bytes(), simulate("u_shaped", n, 0), []
    seconds = race(1, lambda: kept.append(fit(trial)) or kept[0].summary())
    memory, accuracy = peak_bytes() - before, error(kept.pop())
    if n <= 10**6:
        seconds = race(3, lambda: fit(trial).summary())
    size = sum(a.nbytes for a in (trial.X, trial.y, trial.treatment, trial.propensity))
    return seconds[0], memory, size, accuracy


def scaling(options):
    sizes, results = [10**k for k in range(3, 7 if options.quick else 8)], {}
    for n in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[n] = pool.submit(measure_fit, n).result()
    trial = simulate("u_shaped", 10**6, 0)
    design = interaction_design(trial.X, trial.treatment)
    (lstsq,) = race(5, lambda: np.linalg.lstsq(design, trial.y, rcond=None))
    seconds, memory, size, accuracy = results[10**6]
    measure = f"{seconds / lstsq:.1f} lstsq; memory {memory / size:.1f} times the input"
    rows = [["n = 1,000,000", f"{seconds:.1f}", measure, accuracy]]
    if large := results.get(10**7):
        measure = (
            f"{large[0] / seconds:.1f} times that time, {large[1] / memory:.1f} times that memory"
        )
        rows.append(["n = 10,000,000", f"{large[0]:.1f}", measure, large[3]])
    if folder := os.environ.get("SITR_TRIALS"):
        with open(Path(folder) / "social_pressure.csv") as file:
            table = list(csv.DictReader(file))
        X = np.array(
            [[r["sex"] == "male", r["yearofbirth"], r["primary2004"], r["hhsize"]] for r in table],
            object,
        ).astype(float)
        y = np.array([float(r["primary2006"]) for r in table])
        arm = np.array([r["messages"] for r in table])
        (real,) = race(3, lambda: summarised(X, y, arm, control="Control"))
        measure = (
            f"{1e6 * real / len(y):.0f} microseconds a row; the simulated million, {seconds:.1f}"
        )
        rows.append([f"social pressure trial, {len(y):,} rows, 4 arms", f"{real:.1f}", measure, ""])
    print_table("Large trials, fit and summary()", HEADER, rows)

    figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    ax.loglog(
        sizes, [results[n][0] for n in sizes], "o-", color="#0072B2", label="sitr, fit and summary"
    )
    ax.loglog([10**6], [lstsq], "s", color="#E69F00", label="least squares with interactions")
    ax.set(xlabel="patients", ylabel="seconds")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(options.output / "scaling.png", dpi=110)


def main():
    parts = {
        part.__name__: part
        for part in (
            kernel,
            instruction_sets,
            against_forest,
            ordinary_trials,
            signals,
            several_terms,
            wide_terms,
            outcome_types,
            as_run,
            decisions,
            serving,
            scaling,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="leave out the ten million rows")
    parser.add_argument("--output", type=Path, default=RUNS, help="folder for the figure")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sitr.exceptions.ExtrapolationWarning)
    sitr.show_config()
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
