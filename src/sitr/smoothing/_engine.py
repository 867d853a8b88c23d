"""The kernel as the fitting layer uses it: batches of directions, on one backend."""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from sitr._typing import Array
from sitr.smoothing._backends import open_backend, resolve_backend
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
        self.kernel = open_backend(self.backend, self.threads)

    def map(self, work: Callable[[Any], _Result], items: Iterable[Any], rows: int) -> list[_Result]:
        """Do numpy work on each item, on the engine's threads. Its calls use this backend."""
        if self.threads == 1 or rows < _PARALLEL_ROWS:
            with _as_current(self):
                return list(map(work, items))

        def on_one_thread(item: Any) -> _Result:
            with using(self.backend, 1):
                return work(item)

        pool = ThreadPoolExecutor(self.threads)
        try:
            results = list(pool.map(on_one_thread, items))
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
        return self.kernel.window_moments(index, columns, anchors, half_widths, degree, orders)

    def cell_moments(self, problem: Problem, request: Request, cells: int) -> CellMoments:
        count, size = len(request.directions), problem.instrument.shape[1] + 2
        moments = CellMoments(
            np.zeros((count, cells, 3, size, size)), np.zeros((count, cells, problem.last_arm + 1))
        )
        self.kernel.cell_moments(problem, request, moments)
        return moments

    def local_lines(self, problem: Problem, request: Request) -> LocalLines:
        # Evaluations that differ only in their bandwidth share their moments.
        keys = [row.tobytes() for row in np.column_stack([request.directions, request.weighting])]
        first, shared = np.unique([keys.index(key) for key in keys], return_inverse=True)
        cells = count_cells(request.bandwidths.min() / request.fineness)
        moments = self.cell_moments(problem, request.take(first), cells)
        moments = CellMoments(moments.products[shared], moments.counts[shared])
        return LocalLines(problem, moments, request.bandwidths)

    def profile(
        self, problem: Problem, request: Request, want: Collection[str], exact: bool = True
    ) -> Profile:
        """Compute the fields of a Profile that `want` names: by sorted windows, or by cells."""
        if not (np.isfinite(request.directions).all() and (request.bandwidths > 0).all()):
            raise FloatingPointError("the index direction or its bandwidth is not finite")
        result = _allocate(problem, request, want)
        if exact or problem.regressor is not None:
            self.kernel.profile(problem, request, result)
            return result
        lines = self.local_lines(problem, request)
        if set(want) - {"curve"}:
            self.kernel.cell_profile(problem, request, lines.table(request.centre), result)
        if "curve" in want and request.knots is not None:
            result.curve[:] = lines.curve(request.knots)
        return result


_current: ContextVar[Engine | None] = ContextVar("engine", default=None)


@contextmanager
def _as_current(engine: Engine) -> Iterator[None]:
    token = _current.set(engine)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def using(backend: str | None, n_threads: int | None) -> Iterator[None]:
    """Run this thread's calls to the kernel on one backend. `n_threads` changes no result."""
    with _as_current(Engine(backend, n_threads)):
        yield


def current_engine() -> Engine:
    """Return the engine that `using` set; or else the default backend's, on one thread."""
    return _current.get() or Engine(None, 1)


def one_engine() -> AbstractContextManager[None]:
    """Let many small calls share the current engine, since the default is made anew for each."""
    return _as_current(current_engine())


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
