"""An average of candidates, reported as a function of one index."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._sizes import START_ROWS, VARIANCE_ROWS
from sitr.learners._blend import Blend
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate
from sitr.learners._projection import closest_index
from sitr.learners._settings import Settings
from sitr.learners._uncertainty import Uncertainty
from sitr.learners.index._learner import IndexCandidate
from sitr.learners.index._roots import Solution
from sitr.learners.index._units import orient
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.trial._trial import Trial

# The coefficient given to an anchor that has none, in standard deviations of the index.
_SLIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Projected(IndexCandidate):
    """The projection of an average on one index.

    Its coefficients' covariance is that of the paper's equation, at the projection's direction.
    """

    average: Blend
    reported: EffectModel

    @property
    def varies(self) -> bool:
        return True

    @property
    def effect(self) -> EffectModel:
        return self.reported

    def uncertainty(self) -> Uncertainty:
        return self.average.uncertainty()

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        sample = self.training.rows.sample(START_ROWS).held
        sums = self.average.sums
        return sums.cross_fitted(folds, partial(_closest, sample, sums.average.resolution))


def _closest(trial: Trial, resolution: float, effect: EffectModel) -> EffectModel:
    return closest_index(effect, trial, resolution, thorough=False)[0] if effect.terms else effect


def _anchored(effect: EffectModel, anchor: int | None) -> EffectModel:
    """Make the anchor's coefficient nonzero, since the others are reported as ratios to it.

    The user is warned of such an anchor elsewhere.
    """
    (term,) = effect.terms
    if anchor is None or term.direction[anchor]:
        return effect
    direction = term.direction + _SLIGHT * (np.arange(len(term.direction)) == anchor)
    return replace(effect, terms=(replace(term, direction=direction),))


def _oriented(trial: Trial, effect: EffectModel, settings: Settings) -> EffectModel:
    (term,) = effect.terms
    if orient(trial, effect, settings) @ term.direction > 0:
        return effect
    mirrored = Curve(-term.curve.knots[::-1], term.curve.values[::-1])
    return replace(effect, terms=(Term(-term.direction, mirrored),))


def projected(average: Blend, root: IndexCandidate) -> Candidate:
    if average.form != "additive":
        return average
    settings, sample = root.solver.settings, root.training.rows.sample(VARIANCE_ROWS).held
    resolution = average.sums.average.resolution
    effect, linear = closest_index(average.effect, sample, resolution)
    effect = _oriented(sample, _anchored(effect, settings.anchor), settings)
    solver, direction = replace(root.solver, linear=linear), effect.terms[0].direction
    solved = solver.effect(direction)
    ours, whole = (row_dot(sample.centred, each.variation(sample.x)) for each in (effect, solved))
    shrinkage = float(np.clip(ours @ ours / max(ours @ whole, TINY), 0, 1))
    solution = Solution(direction[None], np.ones(1, bool), root.solution.n_iter)
    found = solver, solution, solved, 1.0, shrinkage, root.lead
    reported = average.training.centre(effect)
    return Projected(root.training, average.log_odds, *found, average, reported)
