"""A straight line in a sparse index. Its loss has one basin, so it needs no search."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sitr._typing import Array
from sitr.index._line import Line
from sitr.index._newton import Candidates, Stepper
from sitr.index._roots import settle
from sitr.index._starts import linear_start
from sitr.index._windows import Windows, pilot_bandwidth
from sitr.learners._learner import Outline, Proposal
from sitr.nuisance._training import Training


class LinearLearner:
    def learn(
        self, training: Training, hints: Sequence[Proposal] = (), search: bool = True
    ) -> list[Proposal]:
        starts = (partial(linear_start, training, which) for which in range(len(training)))
        return _fit(training, np.stack(training.trial.together(*starts)))

    def follow(self, training: Training, starts: Sequence[Proposal]) -> list[Proposal]:
        return self.learn(training)

    def redraw(self, training: Training, start: Proposal, narrowing: float) -> Proposal:
        return start  # Its noise has no wiggles.

    def refine(self, training: Training, start: Proposal) -> Proposal:
        if training.trial.small:
            return _fit(training, start.direction)[0]
        # A large trial's start is a fold's. Between near copies of a covariate, it would decide.
        return self.learn(training)[0]


def _fit(training: Training, starts: Array) -> list[Proposal]:
    line, trial, proposals = Line(training), training.trial, []
    windows = Windows(pilot_bandwidth(trial.size))
    solution = settle(Stepper(line, True), Candidates.of(starts, 1, np.arange(len(training))))
    for which, direction in enumerate(solution.directions):
        outline, squares = Outline.of(training, which, direction, 2), direction**2
        effect = outline.effect(line.values(direction, which, outline.knots.points))
        proposals.append(Proposal("linear", effect, trial.k, squares / squares.sum(), 1, windows))
    return proposals
