"""The sums' fits without each fold, which borrow from the fit to all rows."""

import numpy as np

import sitr
from sitr.learners.terms import _sum


def test_no_fit_in_a_fold_is_given_correlations_that_contradict_each_other(monkeypatch):
    lowest, propagate = [], _sum.propagate

    def watched(likelihood, *others):
        lowest.append(np.linalg.eigvalsh(likelihood.coupling)[0])
        return propagate(likelihood, *others)

    monkeypatch.setattr(_sum, "propagate", watched)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(1600, 8)), rng.integers(2, size=1600)
        y = x[:, 0] + z * np.tanh(x[:, :3].sum(axis=1)) + rng.normal(size=1600)
        sitr.average_effect(sitr.MultiIndexEffect().fit(x, y, z))
    assert min(lowest) > -1e-8
