from functools import partial

import numpy as np
import pytest

from sitr.rows._rows import Rows
from sitr.scores._difference import Difference
from sitr.trial._arguments import RawTrial
from sitr.trial._assemble import assemble_study
from sitr.trial._basis import learn_basis
from sitr.trial._estimand import Estimand

N = 24_000
ROW = np.arange(N)


def plan(treatment, **design):
    X, y = np.random.default_rng(0).normal(size=(2, N))
    raw = RawTrial(X[:, None], y, treatment, **design)
    study = assemble_study(
        raw, partial(learn_basis, None, None, None), None, Difference(Estimand())
    )
    return Rows(study.trial, 0)


@pytest.mark.parametrize(
    ("argument", "size", "treatment"),
    [("groups", 10, ROW // 10 % 2), ("strata", 2, ROW % 2), ("strata", 4, ROW % 2)],
)
def test_a_cluster_or_a_small_stratum_is_never_split(argument, size, treatment):
    dealt = plan(treatment, **{argument: ROW // size})
    assert not np.ptp(dealt.folds.part.reshape(-1, size), axis=1).any()
    assert set(np.bincount(dealt.sampled(3000) // size)) == {0, size}


def test_folds_and_nested_samples_have_their_share_of_each_arm_in_each_stratum():
    site = ROW % 3
    treatment = site >= ROW // 3 % 10
    dealt, cell = plan(treatment, strata=site), 2 * site + treatment
    small, large = dealt.sampled(3000), dealt.sampled(9000)
    assert np.isin(small, large).all()
    for rows, share in ((small, 1 / 8), (large, 3 / 8), (dealt.folds.fold == 0, 1 / 2)):
        np.testing.assert_allclose(np.bincount(cell[rows]), share * np.bincount(cell), atol=1)


@pytest.mark.parametrize("size", [10, 100])
def test_a_sample_of_many_strata_has_enough_of_them_and_enough_of_each(size):
    rows = plan(ROW % 2, strata=ROW // size).sampled(1000)
    counts = np.unique(rows // size, return_counts=True)[1]
    assert len(counts) == pytest.approx(200, abs=1)
    assert counts.min() >= min(size, 24)


def test_a_sample_grows_to_hold_enough_of_a_rare_arm():
    treatment = ROW % 40 == 0
    assert treatment[plan(treatment).sampled(3000)].sum() == 200
