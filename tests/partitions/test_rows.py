"""Statistics over all rows: their sums, the passes that they share, and what they hold."""

import pickle
from unittest.mock import patch

import dask
import numpy as np
import pytest
from partitioned import as_table, fit, make_frame, with_times

import sitr
from sitr.rows._by_row import ByRow
from sitr.rows._dask_table import DaskTable
from sitr.rows._future import gather

FRAME = make_frame(lambda t: 0.2 + 2 * np.sin(1.5 * t) / 3)


@pytest.fixture(scope="module")
def rows():
    return fit(as_table(FRAME))._fitted.rows


@pytest.fixture
def passes():
    """The work that each pass is sent."""
    sent, plain = [], DaskTable.sum

    def recorded(table, work):
        sent.append(work)
        return plain(table, work)

    with patch.object(DaskTable, "sum", recorded), dask.config.set(scheduler="synchronous"):
        yield sent


def total(block, values):
    return values.sum()


def squares(block, values, centre):
    return np.sum((values - centre) ** 2)


def test_values_by_row_are_made_again_on_every_partition(rows):
    doubled = rows.apply(np.multiply, rows.y, 2)
    assert len(doubled.held) < len(FRAME)
    assert rows.reduce(total, doubled).result() == pytest.approx(2 * FRAME.y.sum())
    with pytest.raises(RuntimeError, match="only the held rows have"):
        rows.reduce(total, ByRow(rows.held.y / 2))


def test_chains_of_statistics_share_their_passes(rows, passes):
    def variance(values):
        mean = rows.reduce(total, values).then(lambda sums: sums / rows.size)
        return mean.then(lambda centre: rows.reduce(squares, values, centre))

    first, second = variance(rows.y), variance(rows.apply(np.abs, rows.y))
    assert not passes
    assert rows.reduce(total, rows.weights).result() == len(FRAME)
    expected = [np.var(y) * len(y) for y in (FRAME.y, FRAME.y.abs())]
    np.testing.assert_allclose(gather(first, second).result(), expected)
    assert len(passes) == 2


def test_a_pass_that_was_interrupted_is_made_again(rows):
    future = rows.reduce(total, rows.y)
    with (
        patch.object(DaskTable, "sum", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        future.result()
    assert future.result() == pytest.approx(FRAME.y.sum())


class NoRows(pickle.Pickler):
    """The standard pickler refuses a closure, and this one an array with a value for each row."""

    def __init__(self, file, n):
        super().__init__(file)
        self.n = n

    def persistent_id(self, value):
        assert not (isinstance(value, np.ndarray) and self.n in value.shape)


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({}, {"strata": "site"}),
        ({"scale": "ratio"}, {"strata": "site", "exposure": "years"}),
        ({"horizon": 0.5}, {"strata": "block", "event": "event"}),
    ],
)
def test_no_pass_is_sent_a_closure_or_an_array_by_row(passes, options, columns, tmp_path):
    frame = with_times(FRAME, 0.5) if "event" in columns else FRAME.assign(y=1.0 * (FRAME.y > 0.5))
    frame = frame.assign(site=frame.index % 3, block=frame.index // 8, years=1 + frame.index % 2)
    model = fit(as_table(frame), model=sitr.SingleIndexEffect(**options), **columns)
    sitr.ranking_curve(model, "a")
    assert sitr.average_effect(model, by="a").n.sum() == len(frame)
    with (tmp_path / "work").open("wb") as file:
        for work in passes:
            NoRows(file, model._fitted.held.n).dump(work)


@pytest.mark.parametrize(
    ("estimator", "size", "options", "columns"),
    [
        (sitr.SingleIndexEffect, 1, {}, {}),
        (sitr.SingleIndexEffect, 0, {}, {"strata": "site"}),
        (sitr.MultiIndexEffect, 0.1, {}, {"strata": "site"}),
        (sitr.MultiIndexEffect, 0.3, {"horizon": 0.5}, {"event": "event"}),
        (sitr.SingleIndexEffect, 0.3, {"scale": "ratio"}, {}),
    ],
)
def test_a_fit_takes_six_passes_and_its_summary_none(passes, estimator, size, options, columns):
    frame = make_frame(lambda t: 0.2 + size * np.sin(1.5 * t))
    frame = with_times(frame, 0.5) if "event" in columns else frame.assign(y=1.0 * (frame.y > 0.5))
    table = as_table(frame.assign(site=frame.index % 200))
    model, in_fit = fit(table, model=estimator(**options), **columns), len(passes)
    str(model.summary()), sitr.ranking_curve(model), sitr.policy_value(model)
    assert len(passes) == in_fit <= 6
