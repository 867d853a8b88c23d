# Plain loops over rows: the twins of csrc/sitr/interpolate.hpp and slopes.hpp.


def interpolate(const double[::1] knots, const double[:, ::1] values, const double[::1] t):
    """Return the (m, K) values at sorted knots, interpolated at t, and flat outside them."""
    result = np.empty((t.shape[0], values.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t m = knots.shape[0], i, a, below, left
    cdef double at, slope
    with nogil:
        for i in range(t.shape[0]):
            at = knots[0] if t[i] < knots[0] else knots[m - 1] if t[i] > knots[m - 1] else t[i]
            below, left = 0, m
            while left > 1:
                below += left // 2 * (knots[below + left // 2] <= at)
                left -= left // 2
            for a in range(values.shape[1]):
                slope = 0
                if below + 1 < m:
                    slope = values[below + 1, a] - values[below, a]
                    slope /= knots[below + 1] - knots[below]
                out[i, a] = slope * (at - knots[below]) + values[below, a]
    return result


def slope_sums(const double[:, ::1] columns, const double[::1] r, const double[::1] w):
    """Return the (J, 7) sums that the reference defines."""
    result = np.zeros((columns.shape[0], 7))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, j
    cdef double loading, size, misfit, left
    with nogil:
        for j in range(columns.shape[0]):
            for i in range(columns.shape[1]):
                loading = columns[j, i] * w[i]
                out[j, 0] += loading * r[i]
                out[j, 1] += loading * columns[j, i]
                out[j, 2] += loading * loading
                out[j, 3] += loading * loading * loading * loading
            size = out[j, 1] + 1e-300
            for i in range(columns.shape[1]):
                misfit = (r[i] - columns[j, i] * (out[j, 0] / size)) * w[i]
                left = 1 - columns[j, i] * w[i] * columns[j, i] / size
                out[j, 4] += (misfit * columns[j, i]) ** 2 / (1 if left < 1e-9 else left)
                out[j, 5] += misfit * misfit
                out[j, 6] += fabs(misfit)
    return result
