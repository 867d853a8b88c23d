"""Running draws through joblib. Each draw has its own seed, so the workers change no result."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from sitr._blas import serial_blas
from sitr._progress import PATIENCE, has_console, on_terminal
from sitr._typing import Array
from sitr.estimators._options import read_seed
from sitr.fitting._cores import count_jobs
from sitr.fitting._result import FitResult
from sitr.smoothing._engine import using
from sitr.smoothing._threads import resolve_threads
from sitr.trial._trial import Trial


class Job(ABC):
    """The data that every draw needs, and what a task does with them."""

    trial: Trial
    rows_per_task: int  # rows times draws. A task takes about 0.1 s, so that Ctrl-C is prompt.

    @abstractmethod
    def run(self, rngs: Sequence[np.random.Generator]) -> tuple[Array, ...]:
        """Return arrays with one row for each draw."""

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends a large argument to each worker once, not with every task.
        return self.trial.x.nbytes + 4096


def _run_task(
    job: Job, seed: int, draws: range, backend: str | None, threads: int
) -> tuple[Array, ...]:
    with serial_blas(), using(backend, threads):
        return job.run([np.random.default_rng([seed, draw]) for draw in draws])


def resample(
    job: Job,
    fitted: FitResult,
    count: int,
    n_jobs: Any,
    random_state: Any,
    progress: bool | None,
    name: str,
) -> list[Array]:
    """Run `count` draws, and stack each of the job's outputs."""
    seed, size = read_seed(random_state), max(1, job.rows_per_task // job.trial.n)
    tasks = [range(start, min(start + size, count)) for start in range(0, count, size)]
    jobs = count_jobs(n_jobs)
    # The kernel releases the GIL, so threads suffice, unless the user has chosen a joblib backend.
    backend, configured = get_active_backend(prefer="threads")
    workers = jobs or configured or backend.default_n_jobs
    cores = jobs or count_jobs(fitted.n_jobs) or resolve_threads(None)
    threads = max(1, cores // effective_n_jobs(workers))
    # The multiprocessing backend gives nothing back until it has it all.
    kind = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(workers, prefer="threads", return_as=kind, batch_size=1)
    bar = tqdm(
        total=count,
        desc=name,
        unit="draw",
        file=sys.stderr,
        disable=not has_console() or (progress is not None and not progress),
        mininterval=0.1 if on_terminal() else 5,  # A log keeps every redraw.
        delay=PATIENCE if progress is None else 0,
    )
    results = []
    with bar, serial_blas():
        for result in parallel(
            delayed(_run_task)(job, seed, d, fitted.backend, threads) for d in tasks
        ):
            results.append(result)
            bar.update(len(result[0]))
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]
