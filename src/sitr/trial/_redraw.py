"""Drawing treatment again, as the trial's randomization would have."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import first_rows
from sitr._typing import Array
from sitr.trial._assemble import Study, randomized_by_cluster
from sitr.trial._basis import Arms, Basis
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Redraw:
    """Re-randomizes a trial, for a permutation test.

    Treatments are permuted only among units with the same propensity score. If that varies within a
    block, they are drawn afresh from the design.
    """

    trial: Trial
    basis: Basis
    treatment: Array
    first_row: Array  # of each randomized unit
    unit_of_row: Array
    blocks: Array | None  # each unit's block, within which to permute. None: draw afresh.

    @classmethod
    def of(cls, study: Study, trial: Trial) -> "Redraw":
        """`trial` is the study's, with its outcome completed."""
        design = trial.design
        blocks = np.zeros(trial.n, int) if design.strata is None else design.strata
        unit_of_row = np.arange(trial.n)
        if design.clusters is not None:
            if randomized_by_cluster(study.treatment, design.clusters):
                unit_of_row = design.clusters
            else:
                blocks = blocks * trial.n + design.clusters
        first_row = first_rows(unit_of_row)
        _, leaders, block_of_row = np.unique(blocks, return_index=True, return_inverse=True)
        exchangeable = not design.propensity.varies or all(
            (moment == moment[leaders[block_of_row]]).all()
            for moment in (design.propensity.mean, design.propensity.variance)
        )
        by_unit = blocks[first_row] if exchangeable else None
        return cls(trial, study.basis, study.treatment, first_row, unit_of_row, by_unit)

    def __call__(self, rng: np.random.Generator) -> Trial:
        trial, propensity, units = self.trial, self.trial.design.propensity, len(self.first_row)
        if self.blocks is not None:
            values = np.empty_like(self.treatment, shape=units)
            shuffled = self.first_row[np.lexsort((rng.random(units), self.blocks))]
            values[np.argsort(self.blocks, kind="stable")] = self.treatment[shuffled]
        elif isinstance(self.basis, Arms):
            beyond = propensity.mean[self.first_row, ::-1].cumsum(axis=1)
            values = (rng.random((units, 1)) < beyond).sum(axis=1)
        elif propensity.distribution is not None:
            values = propensity.distribution.draw(trial.n, rng)[self.first_row]
        else:
            # Only moments are known. Random signs keep the two that the statistics depend on.
            signs = rng.choice([-1.0, 1.0], units)[self.unit_of_row]
            return replace(trial, centred=trial.centred * signs[:, None])
        values = values[self.unit_of_row]
        return replace(
            trial, centred=self.basis.expand(values) - propensity.mean, arm=self.basis.bins(values)
        )
