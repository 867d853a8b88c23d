"""A trial that is just too large to be held whole, under the tests' small sample."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd

import sitr

N = 40_000
NAMES = ["a", "b", "c"]


def make_frame(effect=lambda t: 0.2 + np.sin(1.5 * t), n=N, arms=2, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=NAMES)
    frame["arm"], frame["effect"] = rng.integers(arms, size=n), effect((frame.a - frame.b) / 2**0.5)
    return frame.assign(y=frame.c + frame.arm * frame.effect + rng.normal(size=n))


def with_times(frame, informative):
    """Return times whose mean follows c and the effect. Censoring may follow c too."""
    rng = np.random.default_rng(8)
    time = rng.exponential(np.exp(frame.c + frame.arm * frame.effect))
    lost = rng.exponential(2 * np.exp(informative * frame.c))
    return frame.assign(y=np.minimum(time, lost), event=time < lost)


def as_table(frame, count=3):
    return dd.from_pandas(frame.reset_index(drop=True), count)


def of_pieces(*frames):
    return dd.from_map(lambda own: own, frames, meta=frames[0][:0], enforce_metadata=False)


def fit(table, covariates=NAMES, model=None, **design):
    return (model or sitr.SingleIndexEffect()).fit_partitions(
        table, covariates=covariates, **design
    )


def die_once(folder, frame, partition_info=None):
    """End this worker the fifth time that a certain partition is read."""
    if partition_info["number"] == 6:
        (folder / str(reads := len(list(folder.iterdir())))).touch()
        if reads == 4:
            os._exit(1)
    return frame
