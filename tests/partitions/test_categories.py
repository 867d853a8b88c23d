"""Categorical columns whose categories differ between partitions are read by their labels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from partitioned import fit, make_frame, of_pieces

import sitr

pytestmark = pytest.mark.usefixtures("one_thread")
COLUMNS = ["site", "arm", "ward"]


def trial(n):
    frame = make_frame(n=n)
    frame["site"] = np.repeat(["west", "south", None, "east"], n // 4)
    frame["ward"] = np.arange(n) * 8 // n
    frame["y"] = frame.c + 3 * frame.arm * (frame.site == "east") + frame.ward
    frame["y"] += np.random.default_rng(1).normal(size=n)
    return frame.assign(arm=np.array(["control", "new"])[frame.arm])


def pieces(frame, ordered):
    """Return partitions of one arm each, and of one site or none."""
    for _, piece in frame.groupby(["site", "arm"], dropna=False):
        yield piece.assign(**{name: pd.Categorical(piece[name], None, ordered) for name in COLUMNS})


def table_of(frame, kind, folder):
    if kind == "hive":
        frame.to_parquet(folder, partition_cols=["ward", "arm"])
        return dd.read_parquet(folder)
    if kind == "unknown":
        return dd.from_pandas(frame, 8).astype(dict.fromkeys(COLUMNS, "category"))
    if kind != "files":
        return of_pieces(*pieces(frame, kind == "ordered"))
    for j, piece in enumerate(pieces(frame.fillna("none"), False)):
        piece.assign(site=piece.site.mask(piece.site == "none")).to_parquet(folder / f"{j}.parquet")
    return dd.read_parquet(folder)


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *((kind, 400) for kind in ("known", "ordered", "unknown", "files", "hive")),
        ("ordered", 30_000),
    ],
)
def test_categories_may_differ(kind, n, tmp_path):
    frame, names = trial(n), ["c", "site"]
    model = fit(table_of(frame, kind, tmp_path), names, strata="ward")
    assert list(model.arms_) == ["control", "new"]
    assert list(model.get_feature_names_out()) == ["c", "site=south", "site=west", "site (missing)"]
    groups = sitr.average_effect(model, by="site")
    assert groups.groups == ["east", "south", "west", "missing"]
    assert groups.n.tolist() == [n // 4] * 4
    assert (np.abs(groups.estimate - np.c_[[3, 0, 0, 0]]) < 4 * groups.se).all()
    assert "within 8 strata" in str(model.summary())
