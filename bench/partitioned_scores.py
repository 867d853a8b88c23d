"""Each score, and small strata, on partitions and in memory: agreement, passes and time.

`--only memory` fits ten million shuffled rows on one worker, and prints that worker's peak.
"""

import time
from unittest.mock import patch

import dask
import dask.dataframe as dd
import numpy as np
import study
from distributed import Client, LocalCluster
from partitions import COVARIATES, MILLION, draw, peak_gb, truth

import sitr
from sitr.rows._dask_table import DaskTable

TIME = {"horizon": 1.5}, {"event": "event"}
CASES = {  # the outcome, the options, and the columns
    "difference": ("y", {}, {}),
    "mean time": ("time", *TIME),
    "survival": ("time", TIME[0] | {"target": "survival"}, TIME[1]),
    "risk ratio": ("ill", {"scale": "ratio"}, {}),
    "rate ratio": ("count", {"scale": "ratio"}, {"exposure": "years"}),
    "missing": ("seen", {"missing_outcomes": "weight"}, {}),
    "earlier visit": ("seen", {"missing_outcomes": "weight"}, {"earlier": "visit"}),
    "compliers": ("y", {}, {"received": "took"}),
    "competing": ("time", TIME[0] | {"target": "risk"}, {"event": "own", "competing": "other"}),
    "ranks": ("y", {"scale": "rank"}, {}),
    "counts": ("y", {}, {"frequency": "ones"}),
    "estimated propensity": ("y", {}, {"propensity": "estimate"}),
    "20 sites": ("y", {}, {"strata": "site"}),
    "pairs": ("y", {}, {"strata": "pair"}),
    "shuffled fours": ("y", {}, {"strata": "four"}),
}


def trial(seed, n=MILLION):
    """Rows come in pairs, and a stratum of four is two pairs that lie far apart."""
    rng, frame, row = np.random.default_rng([seed, 1]), draw("curve", seed, n), np.arange(n)
    pair, effect = row // 2, truth("curve", frame)
    arm = (row + rng.integers(2, size=n)[pair]) % 2
    four = rng.permutation(n // 2)[pair] // 2
    y = frame.y + (arm - frame.arm) * effect + rng.normal(size=n)[four]
    mean, years = np.exp(frame.x3 / 2 + 2 * arm * effect), rng.uniform(0.5, 2, n)
    fails, leaves = rng.exponential(mean), rng.exponential(2 * np.exp(-0.4 * frame.x3))
    return frame.assign(
        **{"arm": arm, "y": y, "pair": pair, "four": four, "site": pair % 20, "years": years},
        **{"time": np.minimum(fails, leaves), "event": fails < leaves},
        **{"ill": 1.0 * (rng.random(n) < mean / 10), "count": rng.poisson(mean * years)},
        seen=y.mask(rng.random(n) < 0.3 / (1 + np.exp(frame.x3))),
        visit=y + rng.normal(size=n),
        took=np.where(rng.logistic(size=n) < 1 + frame.x2, arm, 0),
        own=(fails < leaves) & (years > 1),
        other=(fails < leaves) & (years <= 1),
        ones=1,
    )


def in_memory(frame, outcome, options, columns):
    start, given = (
        time.process_time(),
        {key: frame.get(name, name) for key, name in columns.items()},
    )
    model = sitr.SingleIndexEffect(**options, n_jobs=1)
    model.fit(frame[COVARIATES], frame[outcome], frame.arm, **given).summary()
    return model, time.process_time() - start


def compare(rng, name):
    frame, (outcome, options, columns) = trial(int(rng.integers(2**62))), CASES[name]
    plain, seconds = in_memory(frame, outcome, options, columns)
    model = sitr.SingleIndexEffect(**options)
    with (
        dask.config.set(scheduler="synchronous"),
        patch.object(DaskTable, "sum", autospec=True, side_effect=DaskTable.sum) as passes,
    ):
        table = dd.from_pandas(frame, 7)
        model.fit_partitions(table, outcome, covariates=COVARIATES, **columns).summary()
    ours, theirs = sitr.average_effect(model), sitr.average_effect(plain)
    return {
        "passes": passes.call_count,
        "gap in the average, in SE": abs(ours.estimate - theirs.estimate)[0] / theirs.se[0],
        "ratio of SEs": ours.se[0] / theirs.se[0],
        "fit's time over a plain fit's": seconds / in_memory(frame, "y", {}, {})[1],
    }


def scattered(number, count):
    """Return a partition whose strata of four are shared with the next."""
    frame = trial(number)
    return frame.assign(four=frame.pair + MILLION * ((number + frame.pair % 2) % count // 2))


def memory(count=10):
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:
        table = dd.from_map(scattered, range(count), args=[count], meta=trial(0, 4)[:0])
        model = sitr.SingleIndexEffect(**TIME[0])
        model.fit_partitions(table, "time", covariates=COVARIATES, strata="four", **TIME[1])
        peaks = [
            ["client", f"{peak_gb():.2f}"],
            ["worker", f"{max(client.run(peak_gb).values()):.2f}"],
        ]
    study.print_table(f"{count} million times, in shuffled strata of four", ["", "peak GB"], peaks)


def main():
    options = study.arguments(__doc__, 5)
    if set(options.only) == {"memory"}:
        memory()
    elif results := study.run(compare, [(name,) for name in CASES], options):
        keys = list(next(iter(results.values())))
        rows = [
            [name, *(f"{np.median(found[key]):.3g}" for key in keys)]
            for (name,), found in results.items()
        ]
        study.print_table("A million rows: medians", ["", *keys], rows)


if __name__ == "__main__":
    main()
