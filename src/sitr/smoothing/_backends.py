"""Which backends were built, and which one a call uses."""

import os
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from sitr._checks import check_choice
from sitr.exceptions import BackendWarning
from sitr.smoothing._entries import Entries

# In order of preference.
_MODULES = {"cpp": "_sitr_cpp", "cython": "_sitr_cython", "numpy": "_reference"}


def _load() -> dict[str, ModuleType]:
    built = {}
    for name, module in _MODULES.items():
        # A backend that was built but fails to import is an error, not a reason to fall back.
        if find_spec(f"sitr.smoothing.{module}"):
            built[name] = import_module(f"sitr.smoothing.{module}")
    return built


BUILT = _load()


def available_backends() -> tuple[str, ...]:
    """Return the backends of this installation, fastest first.

    Examples
    --------
    >>> available_backends()[-1]
    'numpy'
    """
    return tuple(name for name in _MODULES if name in BUILT)


def resolve_backend(backend: str | None) -> str:
    """Return the backend that the argument names, else SITR_BACKEND's, else the fastest."""
    source = "backend"
    if backend is None:
        source, backend = "SITR_BACKEND", os.environ.get("SITR_BACKEND") or None
    if backend is None:
        backend = available_backends()[0]
        if backend == "numpy":
            warnings.warn(
                "sitr has no compiled backend, and its numpy reference takes quadratic time. "
                "Install it with pip, on a machine with a C or C++ compiler.",
                BackendWarning,
                stacklevel=3,
            )
        return backend
    check_choice(backend, source, _MODULES)
    if backend not in BUILT:
        raise ValueError(
            f"{source} is {backend!r}, which was not built; available: {', '.join(BUILT)}"
        )
    return backend


def open_backend(backend: str, threads: int) -> Entries:
    """Return the entries of a backend that was built. Only C++ has threads, and working memory."""
    if backend == "cpp":
        return BUILT["cpp"].Backend(threads, instruction_set())
    return BUILT[backend]


@cache
def _instruction_sets() -> list[str]:
    return BUILT["cpp"].instruction_sets()


def instruction_set() -> str:
    """Return the C++ backend's vector instructions: SITR_SIMD's, else the widest."""
    supported = _instruction_sets()
    chosen = os.environ.get("SITR_SIMD") or supported[0]
    check_choice(chosen, "SITR_SIMD, on this processor,", supported)
    return chosen
