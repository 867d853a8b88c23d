"""fit_partitions: its time and memory at scale, its agreement with fit, and a weak effect.

`--only scale` writes 10 GB to the output folder, and must have the machine to itself.
"""

import pickle
import resource
import time
import warnings
from functools import partial
from unittest.mock import patch

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import study
from distributed import Client, LocalCluster

import sitr
from sitr.rows._dask_table import DaskTable

COVARIATES = [f"x{j}" for j in range(10)]
MILLION = 10**6
EFFECTS = {
    "curve": lambda t: 0.2 + 0.3 * np.sin(1.5 * t),
    "line": lambda t: 0.03 * t,
    "constant": lambda t: 0.1 + 0 * t,
    "weak curve": lambda t: 0.1 + 0.016 * (t + np.abs(t)),
    "faint line": lambda t: 0.1 + 0.003 * t,
    "faint U": lambda t: 0.1 + 0.002 * (t**2 - 1),
}
LAYOUTS = ("one", "a hundred", "sorted by x0", "sorted by arm", "fit, another seed")


def truth(name, frame):
    if name == "weak sum":
        return 0.016 * ((frame.x0 > 0.5) + frame.x1 / 2 + frame.x4 * (frame.x5 > 0)).to_numpy()
    return EFFECTS[name](((frame.x0 - frame.x1 + frame.x2 / 2) / 1.5).to_numpy())


def draw(name, seed, n=MILLION):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((10, n)).T, columns=COVARIATES)
    arm = rng.integers(2, size=n)
    baseline = frame.x3 + np.sin(frame.x0) + frame.x4 * frame.x5 / 2
    return frame.assign(y=baseline + arm * truth(name, frame) + rng.standard_normal(n), arm=arm)


def fit(frame, **options):
    return sitr.SingleIndexEffect(**options).fit(frame[COVARIATES], frame.y, frame.arm)


def fit_partitions(table, estimator=sitr.SingleIndexEffect):
    """Also return the bytes of each pass's sums, which every partition returns as many of."""
    sizes, plain = [], DaskTable.sum

    def measured(source, work):
        sums = plain(source, work)
        sizes.append(len(pickle.dumps(sums[0] if len(sizes) == 1 else sums)))  # less the sample
        return sums

    with patch.object(DaskTable, "sum", measured):
        return estimator().fit_partitions(table, covariates=COVARIATES), sizes


def error(name, model):
    new = draw(name, 0, 50_000)
    return study.rms(model.effect(new[COVARIATES]) - truth(name, new))


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def write(path, seed):
    if not path.exists():
        draw("curve", seed).to_parquet(draft := path.with_name(f".{path.name}"))
        draft.rename(path)


def products(frame):
    values = frame.to_numpy(float)
    return values.T @ values


def scale(options, millions=100):
    (folder := options.output / f"partitions-{options.seed}").mkdir(exist_ok=True)
    paths = [folder / f"{j:03}.parquet" for j in range(millions)]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None
    )
    with cluster, Client(cluster) as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Dask's, of its empty example
        dask.compute(*(dask.delayed(write)(own, [options.seed, j]) for j, own in enumerate(paths)))
        client.restart()
        table = dd.read_parquet(paths)
        _, before = timed(table.cov().compute)
        (model, sizes), ours = timed(partial(fit_partitions, table))
        _, rest = timed(lambda: (model.summary(), sitr.ranking_curve(model)))
        _, after = timed(table.cov().compute)
        _, bare = timed(
            dask.delayed(sum)(list(map(dask.delayed(products), table.to_delayed()))).compute
        )
        memory, workers = peak_gb(), max(client.run(peak_gb).values())
    tenth = fit(pd.read_parquet(paths[: millions // 10]))
    ratio, kb = 2 * (ours + rest) / (before + after), [own // 1000 for own in sizes]
    errors = [f"{error('curve', own):.4f}" for own in (model, tenth)]
    rows = {
        "fit_partitions, summary and ranking": f"{ours + rest:.0f} s",
        f"in passes of DataFrame.cov, of {before:.0f} s and {after:.0f} s": f"{ratio:.1f}",
        f"in passes of a bare X'X, of {bare:.0f} s": f"{(ours + rest) / bare:.1f}",
        "passes": len(sizes),
        "kB from each partition: in all, and at most in a pass": f"{sum(kb)}, {max(kb)}",
        "peak GB: the client, and a worker": f"{memory:.2f}, {workers:.2f}",
        "effect RMSE, and that of a tenth in memory": ", ".join(errors),
    }
    study.print_table(f"{millions} million rows", ["measure", "value"], rows.items())


def figures(model, X):
    """Return estimates, each with its standard error."""
    average, value = sitr.average_effect(model), sitr.policy_value(model)
    ranking, (low, high) = sitr.ranking_curve(model), model.effect_interval(X)
    varies = model.form_ != "constant"  # Otherwise the direction is only noise.
    return {
        "average": (average.estimate, average.se),
        "coefficients": (model.coef_ * varies, model.coef_se_),
        "effects": (model.effect(X), (high - low) / 3.92),
        "value": (value.estimate, value.se),
        "gain": (value.gain, value.gain_se),
        "AUTOC": (ranking.autoc * varies, ranking.autoc_se),
    }


def agreement(rng, name):
    frame, X = draw(name, rng, 2 * MILLION), draw(name, rng, 1000)[COVARIATES]
    shuffled = frame.sample(frac=1, random_state=rng, ignore_index=True)
    ordered = (frame.sort_values(by, ignore_index=True) for by in ("x0", "arm"))
    tables = (
        dd.from_pandas(own, 1 if own is frame else 100) for own in (frame, shuffled, *ordered)
    )
    with dask.config.set(scheduler="synchronous"):
        models = [fit_partitions(table)[0] for table in tables] + [fit(frame, random_state=1)]
    expected = figures(fit(frame), X)
    gaps = [
        {
            key: np.max(np.abs(own[key][0] - value) / (se + 1e-12))
            for key, (value, se) in expected.items()
        }
        for own in (figures(model, X) for model in models)
    ]
    return {key: [own[key] for own in gaps] for key in expected}


def faint(rng, name, estimator):
    """Set a fit to partitions beside that in memory, where a tenth of the rows show nothing."""
    frame, new = draw(name, rng), draw(name, rng, 5000)
    X, kind = new[COVARIATES], getattr(sitr, estimator)
    with dask.config.set(scheduler="synchronous"):
        model, sizes = fit_partitions(dd.from_pandas(frame, 4), kind)
    models = model, kind().fit(frame[COVARIATES], frame.y, frame.arm)
    (ours, theirs), effect = (own.effect(X) for own in models), truth(name, new)
    return {
        "gap": study.rms(ours - theirs) / theirs.std(),
        "errors": [study.rms(each - effect) / effect.std() for each in (ours, theirs)],
        "covered": [study.inside(effect, own.effect_interval(X)).mean() for own in models],
        "passes": len(sizes),
    }


def print_faint(results):
    rows = [
        [
            *cell,
            f"{own['gap'].mean():.2f}, {own['gap'].max():.2f}",
            *map(study.mean, own["errors"].T),
            *map(study.percent, own["covered"].T),
            own["passes"].max(),
        ]
        for cell, own in results.items()
    ]
    header = ["effect", "estimator", "gap over SD: mean, worst", "RMSE over SD", "in memory"]
    study.print_table("A million rows", [*header, "covered", "in memory", "passes"], rows)


def weak(rng, name):
    seeds = [[int(rng.integers(2**62)), j] for j in range(50)]
    found = [fit(draw(name, seed)).form_ != "constant" for seed in seeds[:10]]
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_map(partial(draw, name), seeds, meta=draw(name, 0, 0))
        model, sizes = fit_partitions(table)
    spread = truth(name, draw(name, 0)).std()
    pvalue = sitr.heterogeneity_test(model).pvalue
    return {
        "found": found,
        "pvalue": pvalue,
        "error": error(name, model) / spread,
        "passes": len(sizes),
    }


def main():
    options = study.arguments(__doc__, 4)
    if set(options.only) <= {"scale"}:
        scale(options)
    cells = [("curve",), ("line",), ("constant",)]
    if results := study.run(agreement, cells, options):
        keys = list(next(iter(results.values())))
        rows = [
            [
                name,
                layout,
                *(f"{own[key][:, j].mean():.2f}, {own[key][:, j].max():.2f}" for key in keys),
            ]
            for (name,), own in results.items()
            for j, layout in enumerate(LAYOUTS)
        ]
        title = "Largest gap from fit on 2,000,000 rows, in standard errors: mean, worst"
        study.print_table(title, ["effect", "partitions", *keys], rows)
    cells = [("weak curve", "SingleIndexEffect"), ("weak sum", "MultiIndexEffect")]
    if results := study.run(faint, cells, options):
        print_faint(results)
    if results := study.run(weak, [("faint line",), ("faint U",)], options):
        rows = [
            [
                name,
                study.percent(own["found"].ravel()),
                f"{own['pvalue'].max():.0e}",
                own["error"].round(2),
                own["passes"],
            ]
            for (name,), own in results.items()
        ]
        header = [
            "effect",
            "found in a million, %",
            "largest p in 50 million",
            "RMSE over SD",
            "passes",
        ]
        study.print_table("A weak effect", header, rows)


if __name__ == "__main__":
    main()
