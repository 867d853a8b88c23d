"""What this installation holds."""

import platform
from importlib import metadata
from pathlib import Path

from sitr.smoothing._backends import available_backends, instruction_set, resolve_backend
from sitr.smoothing._threads import resolve_threads

__all__ = ["get_include", "show_config"]


def version() -> str:
    return metadata.version("sitr")


def describe_installation(backend: str | None = None) -> dict[str, str]:
    backend = resolve_backend(backend)
    return {
        "sitr": version(),
        "backend": backend,
        "backends built": ", ".join(available_backends()),
        "instruction set": instruction_set() if backend == "cpp" else "portable",
        "threads": str(resolve_threads(None) if backend == "cpp" else 1),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn")},
    }


def show_config() -> None:
    """Print the version, and the backend, instruction set and threads in use."""
    for name, value in describe_installation().items():
        print(f"{name + ':':17}{value}")


def get_include() -> str:
    """Return the folder to give a C++ compiler, for ``#include <sitr/local_linear.hpp>``."""
    return str(Path(__file__).parent / "include")
