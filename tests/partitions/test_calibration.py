"""A calibrated sample says of the effect what all rows do, in each fold."""

import numpy as np
import pytest
from partitioned import NAMES, as_table, fit, make_frame

import sitr
from sitr.fitting._calibration import calibrated
from sitr.fitting._margins import margins_for
from sitr.rules._effect import EffectModel

pytestmark = pytest.mark.usefixtures("one_thread")


def columns_of(block, fold, j):
    x = block.x.clip(-4, 4)
    return (
        np.c_[np.ones(block.n), block.x, x[:, 0] * x[:, 1]] * block.centred * (fold == j)[:, None]
    )


def products(block, fold, j):
    return columns_of(block, fold, j).T @ block.y


def test_each_folds_scores_are_those_of_all_of_its_rows():
    rows = fit(as_table(make_frame(lambda t: 0.1 * t**2)))._fitted.rows
    margins, nothing = margins_for(rows, [], np.arange(3)), EffectModel(np.zeros(1), ())
    residual, held = calibrated(rows, rows.y, nothing, margins).result(), rows.held
    fold, share = rows.in_folds(6), held.n / rows.size
    assert residual.var() == pytest.approx(share * held.y.var(), rel=0.1)
    for j in (0, 5):
        columns = columns_of(held, fold.held, j)
        errors = np.linalg.norm(columns, axis=0) * residual.std()
        gaps = columns.T @ residual - share * rows.reduce(products, fold, j).result()
        assert np.abs(gaps / errors).max() < 0.15  # Before calibration, each has an SD near 1.


@pytest.mark.by_chance
def test_a_weak_sum_is_within_a_fifth_of_its_spread_of_the_fit_in_memory(seed):
    frame = make_frame(lambda t: 0 * t, n=80_000, seed=seed)
    frame["y"] += frame.arm * 0.06 * ((frame.a > 0.5) + frame.b / 2 + frame.c * (frame.b > 0))
    ours = fit(as_table(frame), model=sitr.MultiIndexEffect()).effect(X := frame[NAMES][:5000])
    theirs = sitr.MultiIndexEffect().fit(frame[NAMES], frame.y, frame.arm).effect(X)
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < theirs.std() / 5
