# Sums and curves over rows: csrc/sitr/interpolate.hpp and columns.hpp, on blocks that numpy makes.


cdef object interpolate(const double[::1] knots, const double[:, ::1] values, const double[::1] t):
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


def curve_along(knots, values, x, direction):
    return interpolate(knots, values, x @ direction)


cdef object block_knot_moments(
    const double[::1] knots, const double[::1] t, const double[:, ::1] values
):
    cdef Py_ssize_t m = knots.shape[0], i, j, interval
    cdef const double[:, ::1] place = interpolate(knots, np.arange(float(m))[:, None], t)
    result = np.zeros((values.shape[0], m, 3))
    cdef double[:, :, ::1] out = result
    cdef double fraction
    with nogil:
        for j in range(values.shape[0]):
            for i in range(t.shape[0]):
                interval = <Py_ssize_t>place[i, 0] if place[i, 0] < m - 1 else m - 1
                fraction = place[i, 0] - interval
                out[j, interval, 0] += values[j, i]
                out[j, interval, 1] += values[j, i] * fraction
                out[j, interval, 2] += values[j, i] * fraction * fraction
    return result


def knot_moments(knots, x, direction, columns):
    sums = np.zeros((_columns.count_columns(columns), len(knots), 3))
    for rows in row_blocks(len(x)):
        values = _columns.column_values(columns, rows)
        sums += block_knot_moments(knots, x[rows] @ direction, values)
    return sums


def column_products(columns, weights):
    return _columns.blas_products(columns, weights)


cdef object block_slope_sums(
    const double[:, ::1] values,
    const double[::1] w,
    const double[::1] slopes,
    const double[::1] sizes,
):
    cdef Py_ssize_t count = values.shape[0] - 1, i, j
    result = np.zeros((count, 5))
    cdef double[:, ::1] out = result
    cdef double weighted, residual, leverage, correction
    with nogil:
        for j in range(count):
            for i in range(values.shape[1]):
                weighted = values[j, i] * w[i]
                residual = (values[count, i] - values[j, i] * slopes[j]) * w[i]
                leverage = weighted * values[j, i] / sizes[j]
                out[j, 0] += weighted * weighted
                out[j, 1] += weighted * weighted * weighted * weighted
                correction = 1 if 1 - leverage < 1e-9 else 1 - leverage
                out[j, 2] += (residual * values[j, i]) ** 2 / correction
                out[j, 3] += residual * residual
                out[j, 4] += fabs(residual)
    return result


def slope_sums(columns, weights, mixture, slopes, sizes):
    sums = np.zeros((len(slopes), 5))
    for rows in row_blocks(len(weights), mixture.shape[1]):
        values = mixture @ _columns.column_values(columns, rows)
        sums += block_slope_sums(values, np.ascontiguousarray(weights[rows], float), slopes, sizes)
    return sums
