# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The Cython backend: the C++ backend's linear-time algorithm, on one thread, compiled as C.

`_reference.py` defines each entry. Steps at which numpy or BLAS is already fast are left to them.
"""

import numpy as np

from sitr._arrays import index_of
from sitr._blocks import row_blocks
from sitr.smoothing import _binned, _columns, _composed, _propagation, _sum_types

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcpy, memset

include "_windows.pxi"
include "_local_linear.pxi"
include "_cells.pxi"
include "_rows.pxi"
include "_binned.pxi"
include "_mixture.pxi"


def all_finite(array):
    return bool(np.isfinite(array).all())


def profile(problem, request, result):
    _composed.profile(problem, request, result, window_moments)
