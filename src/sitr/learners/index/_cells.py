"""The local fit by cells, where passes are costly: one for the moments, and one for the loss."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.smoothing._cells import MOST_CELLS, LocalLines
from sitr.smoothing._engine import current_engine
from sitr.smoothing._types import CellMoments, Problem, Profile, Request
from sitr.trial._trial import Trial


def _moments(block: Trial, problem: Problem, request: Request, items: Array) -> CellMoments:
    return current_engine().cell_moments(problem, request.take(items), MOST_CELLS)


def _judged(problem: Problem, request: Request, want: Collection[str], table: Array) -> Profile:
    return current_engine().judge_rows(problem, request, want, table)


def _sums(
    block: Trial, problem: Problem, request: Request, want: Collection[str], table: Array
) -> tuple[Array, Array, Array]:
    profile = _judged(problem, request, want, table)
    mass = np.array([request.rows(j)[1].sum() for j in range(len(table))])[:, None]
    return np.where(mass > 0, profile.fit, 0) * mass, profile.score, profile.information


@dataclass(frozen=True)
class KeptCells:
    """The finest cells serve every bandwidth, so a direction's moments are summed only once."""

    training: Training
    problem: ByRow[Problem]
    request: ByRow[Request]

    def local_lines(self) -> Future[LocalLines]:
        training, request, kept = self.training, self.request.held, self.training.kept
        pairs = zip(request.directions, request.weighting, strict=True)
        keys = [("cells", direction.astype(np.float32).tobytes(), j) for direction, j in pairs]
        if new := sorted({keys.index(key) for key in keys if key not in kept}):
            sums = training.rows.reduce(_moments, self.problem, self.request, np.array(new))
            for at, item in enumerate(new):
                kept[keys[item]] = sums.then(partial(_one_direction, at))

        def lines(each: list[Any]) -> LocalLines:
            moments = CellMoments(*map(np.array, zip(*each[1:], strict=True)))
            return LocalLines(self.problem.held, moments, request.bandwidths)

        return gather(training.totals, *(kept[key] for key in keys)).then(lines)

    def by_row(self, want: Collection[str]) -> ByRow[Profile]:
        table = self.local_lines().result().table(centre=False)
        return self.training.rows.apply(_judged, self.problem, self.request, want, table)

    def profile(self, want: Collection[str]) -> Future[Profile]:
        """Ask either for a curve or for sums."""
        return self.local_lines().then(partial(self._profile, want))

    def _profile(self, want: Collection[str], lines: LocalLines) -> Future[Profile]:
        training, problem, request = self.training, self.problem, self.request
        if "curve" in want:
            return Future.of(
                current_engine().profile_by_lines(problem.held, request.held, want, lines)
            )
        # Every score is centred, as the final equation's is, so a search's last serves that too.
        table = lines.table(centre="score" in want)
        sums = partial(training.rows.reduce, _sums, problem, request, want, table)
        mass, nothing = training.totals.result()[request.held.weighting, None], np.empty(0)
        return training.remember((*want, sha256(table.data).digest()), sums).then(
            lambda total: Profile(total[0] / mass, total[1], total[2], *[nothing] * 4)
        )


def _one_direction(at: int, moments: CellMoments) -> tuple[Array, Array]:
    return moments.products[at], moments.counts[at]
