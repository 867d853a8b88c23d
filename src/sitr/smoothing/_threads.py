"""How many threads the C++ backend uses."""

import os

from sitr._checks import check_count

_limit: int | None = None  # set through threadpoolctl


def _default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores or 1, int(wanted)) if wanted.isdecimal() and int(wanted) else cores or 1


def resolve_threads(n_threads: int | None) -> int:
    """Return the count asked for, else one a core, within any threadpoolctl limit."""
    threads = _default_threads() if n_threads is None else check_count(n_threads, "n_threads")
    return min(threads, _limit or threads)


def _register_with_threadpoolctl() -> None:
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):
        user_api = internal_api = "sitr"
        filename_prefixes = ("_sitr_cpp",)
        check_symbols = ("PyInit__sitr_cpp",)

        def get_num_threads(self) -> int:
            return resolve_threads(None)

        def set_num_threads(self, num_threads: int) -> None:
            # threadpoolctl ends a limit by setting the count that it found.
            global _limit
            _limit = num_threads if 0 < num_threads < _default_threads() else None

        def get_version(self) -> None:
            return None

    register(Controller)


_register_with_threadpoolctl()
