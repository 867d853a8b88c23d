"""A smooth curve in an index: the paper's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.index._newton import Candidates, Stepper
from sitr.index._profiler import Profiler
from sitr.index._search import FROM_HINTS, QUICK, THOROUGH, best_basins, descend
from sitr.index._settings import Settings
from sitr.index._windows import Windows, pilot_bandwidth, precision_weights, tune
from sitr.learners._learner import Proposal
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.smoothing._engine import Engine
from sitr.trial._plan import SMALL_TRIAL

_TUNING_ROWS = 16_000  # enough to choose a bandwidth to about a tenth
_STEPS = 3  # from a known basin. The final equation does the rest.
_HUNTING = 1.25  # A curve's parameters flatter it this much more than a line's: each is hunted for.
_SPAN = 4.0  # standard deviations of the index. A curve spends a parameter on each bandwidth of it.


@dataclass(frozen=True)
class IndexLearner:
    settings: Settings
    engine: Engine

    def learn(
        self, training: Training, hints: Sequence[Proposal] = (), search: bool = True
    ) -> list[Proposal]:
        profiler, n = self._profiler(training), training.trial.n
        width = self.settings.bandwidth or pilot_bandwidth(n)
        starts = np.array([[hint.direction for hint in hints]]) if hints else None
        effort = THOROUGH if n <= SMALL_TRIAL else QUICK
        if hints and not (search and n <= SMALL_TRIAL):
            effort = FROM_HINTS
        found = best_basins(profiler, self.settings.regularize, width, effort, starts)
        return _propose(profiler, found, Windows(width, n))

    def refine(self, training: Training, start: Proposal, all_rows: bool) -> Proposal:
        sample = training.sample(max(_TUNING_ROWS, start.windows.rows))
        windows = tuned = tune(
            self._profiler(sample), start.direction, start.windows, self.settings
        )
        if self.settings.bandwidth is None:
            narrowing = pilot_bandwidth(training.trial.n) / pilot_bandwidth(sample.trial.n)
            windows = replace(tuned, bandwidth=tuned.bandwidth * narrowing)
        profiler = self._profiler(training if all_rows else sample).widened(windows.widening)
        found = Candidates.of(start.direction, (windows if all_rows else tuned).bandwidth)
        found, _ = descend(Stepper(profiler, self.settings.regularize), found, _STEPS)
        return _propose(profiler, found, windows)[0]

    def precision(self, training: Training, proposal: Proposal) -> Array:
        return precision_weights(self._profiler(training), proposal.direction, proposal.windows)

    def _profiler(self, training: Training) -> Profiler:
        return Profiler.of(training, self.settings.degree, self.engine)


def _propose(profiler: Profiler, found: Candidates, windows: Windows) -> list[Proposal]:
    trial, proposals = profiler.training.trial, []
    parameters = trial.k * (1 + _SPAN / windows.bandwidth)
    each = zip(found.directions, profiler.curves(found), profiler.training.weights, strict=True)
    for direction, curve, weights in each:
        effect = EffectModel.along(direction, curve, trial.x @ direction, weights)
        # However small a coefficient is, a curve can bend enough to make everything of it.
        reliance = direction != 0
        proposals.append(Proposal("flexible", effect, parameters, reliance, _HUNTING, windows))
    return proposals
