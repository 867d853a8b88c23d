"""A smooth curve in an index: the paper's model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sitr._typing import Array
from sitr.index._knots import COARSE
from sitr.index._newton import Candidates, Stepper
from sitr.index._profiler import Profiler
from sitr.index._search import FROM_HINTS, QUICK, THOROUGH, best_basins, descend
from sitr.index._settings import Settings
from sitr.index._units import orient
from sitr.index._windows import (
    Windows,
    pilot_bandwidth,
    precision_weights,
    search_bandwidths,
    tune,
)
from sitr.learners._learner import Outline, Proposal
from sitr.nuisance._training import Training
from sitr.smoothing._engine import Engine
from sitr.trial._plan import VARIANCE_ROWS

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
        profiler, trial = self._profiler(training), training.trial
        fixed = self.settings.bandwidth
        widths = search_bandwidths(trial) if fixed is None else np.array([fixed])
        starts = np.array([[hint.direction for hint in hints]]) if hints else None
        effort = FROM_HINTS if not search else THOROUGH if trial.small else QUICK
        found = best_basins(profiler, self.settings.regularize, widths, effort, starts)
        return _propose(profiler, found)

    def follow(self, training: Training, starts: Sequence[Proposal]) -> list[Proposal]:
        profiler, directions = self._profiler(training), np.array([own.direction for own in starts])
        width = self.settings.bandwidth or pilot_bandwidth(training.trial.size)
        found = Candidates.of(directions, width, np.arange(len(starts)))
        found, _ = descend(Stepper(profiler, self.settings.regularize), found, _STEPS - 1)
        return _propose(profiler, found)

    def redraw(self, training: Training, start: Proposal, narrowing: float) -> Proposal:
        width = self.settings.bandwidth or narrowing * start.windows.bandwidth
        found = Candidates.of(start.direction, width)
        return _propose(self._profiler(training), found)[0]

    def refine(self, training: Training, start: Proposal) -> Proposal:
        profiler = self._profiler(training)
        # With the sign that it will end with, so that the final equation can use these sums.
        direction = orient(training.plan.sample(VARIANCE_ROWS).trial, start.effect, self.settings)
        tuning = partial(tune, profiler, direction, start.windows, self.settings)
        if training.trial.in_memory:
            windows = tuning()
            found, _ = self._descend(profiler, direction, windows)
        else:  # One step, under the old windows, shares the tuning's passes. The solver goes on.
            first = partial(self._step, profiler, direction, start.windows)
            windows, (moved, before) = training.trial.together(tuning, first)
            found, merit = self._descend(profiler, moved, windows, 1)
            if merit < before:
                found, _ = self._descend(profiler, direction, windows)
        return _propose(profiler.widened(windows.widening), found, windows.widening)[0]

    def _stepper(self, profiler: Profiler, windows: Windows) -> Stepper:
        return Stepper(profiler.widened(windows.widening), self.settings.regularize)

    def _descend(
        self, profiler: Profiler, start: Array, windows: Windows, steps: int = _STEPS
    ) -> tuple[Candidates, Array]:
        found = Candidates.of(start, windows.bandwidth)
        return descend(self._stepper(profiler, windows), found, steps)

    def _step(self, profiler: Profiler, start: Array, windows: Windows) -> tuple[Array, Array]:
        """Return the next direction, and the merit of the start."""
        stepper, here = self._stepper(profiler, windows), Candidates.of(start, windows.bandwidth)
        at = stepper.smoother.linearise(here)
        return stepper(here, at)[0], stepper.merit(here, at.gain)

    def precision(self, training: Training, proposal: Proposal) -> Array:
        """Return (n,) weights that discount the stretches of any index that a curve fits worst."""
        return precision_weights(self._profiler(training), proposal.direction, proposal.windows)

    def _profiler(self, training: Training) -> Profiler:
        return Profiler.of(training, self.settings.degree, self.engine)


def _propose(profiler: Profiler, found: Candidates, widening: float = 1.0) -> list[Proposal]:
    training, proposals = profiler.training, []
    outlines = [Outline.of(training, w, own, COARSE) for w, own in enumerate(found.directions)]
    curves = profiler(found, ("curve",), np.stack([own.knots.points for own in outlines])).curve
    for outline, values, width in zip(outlines, curves, found.bandwidths.tolist(), strict=True):
        parameters, windows = training.trial.k * (1 + _SPAN / width), Windows(width, widening)
        # However small a coefficient is, a curve can bend enough to make everything of it.
        effect, reliance = outline.effect(values), outline.direction != 0
        proposals.append(Proposal("flexible", effect, parameters, reliance, _HUNTING, windows))
    return proposals
