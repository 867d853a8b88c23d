# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The Cython backend: the C++ backend's linear-time algorithm, on one thread, compiled as C.

`_reference.py` defines each entry. Steps at which numpy or BLAS is already fast are left to them.
"""

import numpy as np

from sitr._blocks import row_blocks
from sitr.smoothing import _columns, _composed
from sitr.smoothing._binned import bin_rows, curve_products, knot_sums, standardise, subtract_curves
from sitr.smoothing._propagation import propagate

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy, memset

include "_windows.pxi"
include "_local_linear.pxi"
include "_cells.pxi"
include "_rows.pxi"


def all_finite(array):
    return bool(np.isfinite(array).all())


def profile(problem, request, result):
    _composed.profile(problem, request, result, window_moments)
