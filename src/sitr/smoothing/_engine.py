"""The kernel as the fitting layer uses it: batches of directions, on one backend."""

from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from sitr._typing import Array
from sitr.smoothing import _composed
from sitr.smoothing._backends import BUILT, instruction_set, resolve_backend
from sitr.smoothing._cells import LocalLines, count_cells
from sitr.smoothing._threads import resolve_threads
from sitr.smoothing._types import CellMoments, Problem, Profile, Request

_Result = TypeVar("_Result")
_PARALLEL_ROWS = 12_000  # With fewer, numpy holds the GIL for most of its time.


class Engine:
    """A backend, a thread count, and the working memory that calls share. Not for pickling."""

    def __init__(self, backend: str | None = None, n_threads: int | None = None):
        self.backend = resolve_backend(backend)
        self.threads = resolve_threads(n_threads)
        self._execution: tuple[int | str, ...] = ()
        if self.backend == "cpp":
            self._workspace = BUILT["cpp"].Workspace()
            self._execution = (self.threads, instruction_set())

    def map(self, work: Callable[[Any], _Result], items: Iterable[Any], rows: int) -> list[_Result]:
        """Do numpy work on each item, on the engine's threads. The work may not use the engine."""
        if self.threads == 1 or rows < _PARALLEL_ROWS:
            return list(map(work, items))
        pool = ThreadPoolExecutor(self.threads)
        try:
            results = list(pool.map(work, items))
        except BaseException:  # After Ctrl-C, what is under way ends by itself.
            pool.shutdown(wait=False, cancel_futures=True)
            raise
        pool.shutdown()
        return results

    def window_moments(
        self,
        index: Array,
        columns: Array,
        anchors: Array,
        half_widths: Array,
        degree: int,
        orders: int,
    ) -> Array:
        """Return sum_i K(d_i / h) d_i^k columns_i, shaped (anchors, orders, columns).

        The index and the anchors are sorted. `orders` is 1 or 3.
        """
        return BUILT[self.backend].window_moments(
            index, columns, anchors, half_widths, degree, orders, *self._execution
        )

    def cell_moments(self, problem: Problem, request: Request, cells: int) -> CellMoments:
        count, size = len(request.directions), problem.instrument.shape[1] + 2
        moments = CellMoments(
            np.zeros((count, cells, 3, size, size)), np.zeros((count, cells, problem.last_arm + 1))
        )
        BUILT[self.backend].cell_moments(problem, request, moments, *self._execution)
        return moments

    def local_lines(self, problem: Problem, request: Request) -> LocalLines:
        # Evaluations that differ only in their bandwidth share their moments.
        keys = [row.tobytes() for row in np.column_stack([request.directions, request.weighting])]
        first, own = np.unique([keys.index(key) for key in keys], return_inverse=True)
        cells = count_cells(request.bandwidths.min() / request.fineness)
        moments = self.cell_moments(problem, request.take(first), cells)
        moments = CellMoments(moments.products[own], moments.counts[own])
        return LocalLines(problem, moments, request.bandwidths)

    def judge_rows(
        self, problem: Problem, request: Request, want: Collection[str], table: Array
    ) -> Profile:
        """Judge the rows by a `LocalLines.table`, which may have come from more rows than these."""
        result = _allocate(problem, request, want)
        BUILT[self.backend].cell_profile(problem, request, table, result, *self._execution)
        return result

    def profile(
        self, problem: Problem, request: Request, want: Collection[str], exact: bool = True
    ) -> Profile:
        """Compute the fields of a Profile that `want` names: by sorted windows, or by cells."""
        if not (np.isfinite(request.directions).all() and (request.bandwidths > 0).all()):
            raise FloatingPointError("the index direction or its bandwidth is not finite")
        if not exact and problem.regressor is None:
            return self.profile_by_lines(problem, request, want, self.local_lines(problem, request))
        result = _allocate(problem, request, want)
        if self.backend == "cpp":
            self._workspace.profile(problem, request, result, *self._execution)
        else:
            _composed.profile(problem, request, result, self.window_moments)
        return result

    def profile_by_lines(
        self, problem: Problem, request: Request, want: Collection[str], lines: LocalLines
    ) -> Profile:
        if set(want) - {"curve"}:
            result = self.judge_rows(problem, request, want, lines.table(request.centre))
        else:
            result = _allocate(problem, request, want)
        if "curve" in want and request.knots is not None:
            result.curve[:] = lines.curve(request.knots)
        return result


def _allocate(problem: Problem, request: Request, want: Collection[str]) -> Profile:
    count, (n, p), k = len(request.directions), problem.x.shape, problem.instrument.shape[1]
    knots = 0 if request.knots is None else request.knots.shape[1]

    def allocate(name: str, *shape: int) -> Array:
        return np.zeros((count if name in want else 0, *shape))

    return Profile(
        fit=np.zeros((count if set(want) - {"curve"} else 0, 2)),
        score=allocate("score", p + 1),
        information=allocate("information", p + 1, p + 1),
        pull=allocate("pull", n),
        residual=allocate("residual", n),
        slope=allocate("slope", n, k),
        curve=allocate("curve", knots, k),
    )
