"""The kernel as the fitting layer uses it: batches of directions, on one backend."""

from collections.abc import Collection

import numpy as np

from sitr._typing import Array
from sitr.smoothing import _composed
from sitr.smoothing._backends import BUILT, instruction_set, resolve_backend
from sitr.smoothing._threads import resolve_threads
from sitr.smoothing._types import Problem, Profile, Request


class Engine:
    """A backend, a thread count, and the working memory that calls share. Not for pickling."""

    def __init__(self, backend: str | None = None, n_threads: int | None = None):
        self.backend = resolve_backend(backend)
        self.threads = resolve_threads(n_threads)
        if self.backend == "cpp":
            self._workspace = BUILT["cpp"].Workspace()
            self._instruction_set = instruction_set()

    def profile(self, problem: Problem, request: Request, want: Collection[str]) -> Profile:
        """Compute the fields of a Profile that `want` names."""
        if not (np.isfinite(request.directions).all() and (request.bandwidths > 0).all()):
            raise FloatingPointError("the index direction or its bandwidth is not finite")
        count, (n, p), k = len(request.directions), problem.x.shape, problem.instrument.shape[1]
        knots = 0 if request.knots is None else request.knots.shape[1]

        def allocate(name: str, *shape: int) -> Array | None:
            return np.zeros((count, *shape)) if name in want else None

        result = Profile(
            fit=np.zeros((count, 2)) if set(want) - {"curve"} else None,
            score=allocate("score", p + 1),
            information=allocate("information", p + 1, p + 1),
            residual=allocate("residual", n),
            slope=allocate("slope", n, k),
            curve=allocate("curve", knots, k),
        )
        if self.backend == "cpp":
            self._workspace.profile(problem, request, result, self.threads, self._instruction_set)
        else:
            _composed.profile(problem, request, result, BUILT[self.backend].window_moments)
        return result
