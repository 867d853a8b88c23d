# Plain loops over rows: the twins of csrc/sitr/interpolate.hpp and columns.hpp.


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


def knot_moments(const double[::1] knots, const double[::1] t, const double[:, ::1] values):
    """Return the (J, m, 3) sums that the reference defines."""
    cdef Py_ssize_t m = knots.shape[0], i, j, piece
    cdef const double[:, ::1] place = interpolate(knots, np.arange(float(m))[:, None], t)
    result = np.zeros((values.shape[0], m, 3))
    cdef double[:, :, ::1] out = result
    cdef double way
    with nogil:
        for j in range(values.shape[0]):
            for i in range(t.shape[0]):
                piece = <Py_ssize_t>place[i, 0] if place[i, 0] < m - 1 else m - 1
                way = place[i, 0] - piece
                out[j, piece, 0] += values[j, i]
                out[j, piece, 1] += values[j, i] * way
                out[j, piece, 2] += values[j, i] * way * way
    return result


def slope_sums(
    const double[:, ::1] values,
    const double[::1] w,
    const double[::1] slopes,
    const double[::1] sizes,
):
    """Return the (J, 5) sums that the reference defines."""
    cdef Py_ssize_t count = values.shape[0] - 1, i, j
    result = np.zeros((count, 5))
    cdef double[:, ::1] out = result
    cdef double loading, misfit, left
    with nogil:
        for j in range(count):
            for i in range(values.shape[1]):
                loading = values[j, i] * w[i]
                misfit = (values[count, i] - values[j, i] * slopes[j]) * w[i]
                left = 1 - loading * values[j, i] / sizes[j]
                out[j, 0] += loading * loading
                out[j, 1] += loading * loading * loading * loading
                out[j, 2] += (misfit * values[j, i]) ** 2 / (1 if left < 1e-9 else left)
                out[j, 3] += misfit * misfit
                out[j, 4] += fabs(misfit)
    return result
