"""The kernel: exact local-linear fits on an index, in linear time. Needs numpy alone."""

from sitr.smoothing._backends import available_backends
from sitr.smoothing._local_linear import local_linear
from sitr.smoothing._types import LocalLinearFit

__all__ = ["LocalLinearFit", "available_backends", "local_linear"]
