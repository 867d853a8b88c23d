"""The local fit by cells, across partitions: a pass for the moments, and one to judge the rows."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256

import numpy as np

from sitr._typing import Array
from sitr.nuisance._training import Training
from sitr.smoothing._cells import MOST_CELLS, LocalLines
from sitr.smoothing._engine import Engine
from sitr.smoothing._types import CellMoments, Problem, Profile, Request

_BY_ROW = ("residual", "slope")


@dataclass(frozen=True)
class Across:
    """Does what an `Engine` does, on all of a training set's partitions."""

    training: Training
    engine: Engine

    def local_lines(self, problem: Problem, request: Request) -> LocalLines:
        """The finest cells serve every bandwidth, so a direction's moments are summed only once."""
        engine, kept, trial = self.engine, self.training.kept, self.training.trial
        pairs = zip(request.directions, request.weighting, strict=True)
        keys = [
            ("cells", direction.astype(np.float32).tobytes(), which) for direction, which in pairs
        ]
        if new := sorted({keys.index(key) for key in keys if key not in kept}):
            some = request.take(np.array(new))
            step = partial(trial.total, lambda: engine.cell_moments(problem, some, MOST_CELLS))
            sums, _ = trial.together(step, lambda: self.training.totals)
            for j, products, counts in zip(new, sums.products, sums.counts, strict=True):
                kept[keys[j]] = products, counts
        moments = CellMoments(*map(np.array, zip(*map(kept.get, keys), strict=True)))
        return LocalLines(problem, moments, request.bandwidths)

    def profile(self, problem: Problem, request: Request, want: Collection[str]) -> Profile:
        """Ask for a curve, for sums, or for values by row: one kind at a time."""
        engine, partitions = self.engine, self.training.trial.design.partitions
        lines = self.local_lines(problem, request)
        if "curve" in want:
            return engine.profile_by_lines(problem, request, want, lines)
        # Every score is centred, as the final equation's is, so a search's last serves that too.
        table = lines.table(centre="score" in want)

        def judge() -> Profile:
            return engine.judge_rows(problem, request, want, table)

        if set(want) <= set(_BY_ROW):
            own = partitions.each(judge)
            partitions.each(lambda: (own.residual, own.slope))
            return own

        def sums(profile: Profile) -> tuple[Array, ...]:
            mass = np.array([request.rows(j)[1].sum() for j in range(len(table))])[:, None]
            return np.where(mass > 0, profile.fit, 0) * mass, profile.score, profile.information

        own, key = judge(), (*want, sha256(table.data).digest())
        total = partial(partitions.add_others, sums(own), lambda: sums(judge()))
        fit, score, information = self.training.remember(key, total)
        mass = self.training.totals[request.weighting, None]
        return replace(own, fit=fit / mass, score=score, information=information)
