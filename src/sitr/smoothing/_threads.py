"""How many threads the C++ backend uses."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from sitr._checks import check_count

_limit: int | None = None  # set through threadpoolctl


def _quota(folder: Path) -> float:
    """Return the cores that one control group allows, in either version of its files."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in names).split()
            )
            return quota / period if quota > 0 else math.inf
    return math.inf


@cache
def container_cores(root: Path = Path("/")) -> float:
    """Return the least CPU quota of this process's control groups, and of those above them."""
    groups = ["/"]
    with suppress(OSError):
        lines = (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        )
        groups += [path for _, kinds, path in lines if not kinds or "cpu" in kinds.split(",")]
    paths = {
        group.relative_to("/") for path in map(Path, groups) for group in (path, *path.parents)
    }
    return min(
        _quota(root / "sys/fs/cgroup" / mount / path) for mount in ("", "cpu") for path in paths
    )


def _default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = math.ceil(min(cores or 1, container_cores()))
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(wanted)) if wanted.isdecimal() and int(wanted) else cores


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
