# Passes over binned rows: csrc/sitr/binned.hpp and curve_products.hpp, a curve at a time.

cdef int FRACTION_BITS = _sum_types.FRACTION_BITS
cdef double STEP = 0.5**_sum_types.FRACTION_BITS  # of an interval, from one bin to the next


cdef inline Py_ssize_t split(int32_t at, Py_ssize_t knots, double* fraction) noexcept nogil:
    """Return a bin's interval. One that is out of range counts as the last knot's."""
    cdef uint32_t within = min(<uint32_t>at, <uint32_t>(knots - 1) << FRACTION_BITS)
    fraction[0] = (within & ((1 << FRACTION_BITS) - 1)) * STEP
    return within >> FRACTION_BITS


cdef list spans_of(bins, Py_ssize_t n):
    """Return each curve's slice of the knots, its rows' bins, and their factors."""
    spans, end = [], 0
    for each in bins:
        factor = np.broadcast_to(1.0, n) if each.factor is None else each.factor
        if each.knots < 1 or not len(each.at) == len(factor) == n:
            raise ValueError("Bins was given arrays that do not match")
        at, factor = _columns.aligned(each.at), _columns.aligned(factor)
        spans.append((slice(end, end + each.knots), at, factor))
        end += each.knots
    return spans


cdef object by_knot(bins, curves):
    if len(curves) != sum([each.knots for each in bins]):
        raise ValueError("the curves do not match their Bins")
    return np.ascontiguousarray(curves, float)


def bin_rows(knots, x, direction):
    out, counted = np.empty(len(x), np.int32), np.arange(float(len(knots)))[:, None]
    for rows in row_blocks(len(x)):
        place = interpolate(knots, counted, index_of(x[rows], direction))[:, 0]
        out[rows] = np.fmin(place, len(knots) - 1) / STEP + 0.5
    return out


cdef int add_curve(
    const double[:, ::1] curve, const int32_t[:] at, const double[:] factor, double[:, ::1] out
) except -1:
    """Add the first columns of a curve to (columns, rows) values."""
    cdef Py_ssize_t m = curve.shape[0], i, c, below
    cdef double fraction, low
    with nogil:
        for c in range(out.shape[0]):
            for i in range(at.shape[0]):
                below = split(at[i], m, &fraction)
                low = curve[below, c]
                out[c, i] += (low + (curve[min(below + 1, m - 1), c] - low) * fraction) * factor[i]
    return 0


def subtract_curves(bins, curves, average, instrument, response):
    n, k = instrument.shape
    spans, curves, out = spans_of(bins, n), by_knot(bins, curves), np.array(response, float)
    if bins and curves.shape[1] != k:
        raise ValueError("the curves do not match the instrument")
    for rows in row_blocks(n, k):
        effect = np.full((k, len(out[rows])), average[:, None], float)
        for knots, at, factor in spans:
            add_curve(curves[knots], at[rows], factor[rows], effect)
        out[rows] -= np.einsum("nk,kn->n", instrument[rows], effect)
    return out


cdef int add_at_knots(
    const int32_t[:] at,
    const double[:] factor,
    const double[:, ::1] scores,
    const double[::1] squares,
    double[:, ::1] out,
) except -1:
    """Add rows to a curve's (m, K + 2) sums: of the scores, the diagonal and the one beside it."""
    cdef Py_ssize_t m = out.shape[0], k = scores.shape[1], i, c, below, above
    cdef double fraction, low, high
    with nogil:
        for i in range(at.shape[0]):
            below = split(at[i], m, &fraction)
            above = min(below + 1, m - 1)
            low, high = factor[i] * (1 - fraction), factor[i] * fraction
            for c in range(k):
                out[below, c] += scores[i, c] * low
                out[above, c] += scores[i, c] * high
            out[below, k] += squares[i] * low * low
            out[above, k] += squares[i] * high * high
            out[below, k + 1] += squares[i] * low * high
    return 0


def knot_sums(bins, instrument, weights, residual):
    n, k = instrument.shape
    spans, totals = spans_of(bins, n), np.zeros(k + 1)
    sums = np.zeros((sum([each.knots for each in bins]), k + 2))
    for rows in row_blocks(n, k):
        pulls = weights[rows] if residual is None else weights[rows] * residual[rows]
        scores = np.multiply(instrument[rows], pulls[:, None], order="C")
        other = instrument[rows] if residual is None else scores
        squares = np.einsum("nk,nk->n", scores, other) / k
        totals[:k] += scores.sum(axis=0)
        totals[k] += 0 if residual is None else pulls @ residual[rows]
        for knots, at, factor in spans:
            add_at_knots(at[rows], factor[rows], scores, squares, sums[knots])
    return sums[:, :k].copy(), sums[:, k].copy(), sums[:, k + 1].copy(), totals


def curve_products(bins, curves, widths, weights, squared, start):
    n, ends = len(bins[0].at), np.cumsum(widths).tolist()
    spans, curves, size = spans_of(bins, n), by_knot(bins, curves), ends[len(ends) - 1]
    if len(widths) != len(bins) or widths.max() > curves.shape[1]:
        raise ValueError("the curves do not match their widths")
    sums = np.zeros((_columns.count_columns(weights), size - start, size))
    for rows in row_blocks(n, size):
        by = _columns.column_values(weights, rows)
        values = np.zeros((size, by.shape[1]))
        for (knots, at, factor), first, end in zip(spans, [0, *ends], ends):
            add_curve(curves[knots], at[rows], factor[rows], values[first:end])
        for c in range(len(by)):
            if squared and c == len(by) - 1:
                values *= values
            sums[c] += (values[start:] * by[c]) @ values.T
    return sums


def standardise(diagonal, beside, curves):
    return _binned.standardise(diagonal, beside, curves)
