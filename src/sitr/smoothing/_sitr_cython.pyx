# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The Cython backend: the C++ backend's linear-time algorithm, on one thread, compiled as C.

csrc/sitr/power_sums.hpp and window_moments.hpp explain the method.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy, memset

cdef enum:
    LANES = 4  # columns summed side by side
    MAX_SUMS = 36  # LANES times the triweight kernel's nine powers
    LEAF = 32
    BLOCK = 128
    EDGE = 256

cdef double SINGULAR = 1e-10
cdef double MAX_CANCELLATION = 1e4

cdef struct Group:
    Py_ssize_t first, last, outer_begin, inner_begin, inner_end, outer_end


cdef inline void add_point(
    const double* start, double* sums, const double* values, double u, int powers
) noexcept nogil:
    cdef double term[LANES]
    cdef double total[LANES]
    cdef int m, c
    memcpy(term, values, sizeof(term))
    for m in range(powers):
        for c in range(LANES):
            total[c] = start[m * LANES + c] + term[c]
            term[c] *= u
        memcpy(sums + m * LANES, total, sizeof(total))


cdef void add_shifted(double* sums, const double* node, double offset, int powers) noexcept nogil:
    cdef double other[MAX_SUMS]
    cdef int step, m, c
    memcpy(other, node, powers * LANES * sizeof(double))
    for step in range(1, powers):
        for m in range(powers - 1, step - 1, -1):
            for c in range(LANES):
                other[m * LANES + c] += offset * other[(m - 1) * LANES + c]
    for m in range(powers * LANES):
        sums[m] += other[m]


cdef inline Py_ssize_t seek(
    const double* index, Py_ssize_t n, Py_ssize_t guess, double anchor, double edge, bint closed
) noexcept nogil:
    """The first row whose distance passes `edge` (or reaches it, unless `closed`)."""
    cdef Py_ssize_t low = 0, high = n, middle, passed, k
    if guess + 4 <= n and (guess == 0 or before(index[guess - 1] - anchor, edge, closed)):
        while guess + 4 <= n and low < 8:
            passed = 0
            for k in range(4):
                passed += before(index[guess + k] - anchor, edge, closed)
            guess += passed
            if passed < 4:
                return guess
            low += 1
        low = guess
    while low < high:
        middle = (low + high) // 2
        if before(index[middle] - anchor, edge, closed):
            low = middle + 1
        else:
            high = middle
    return low


cdef inline bint before(double distance, double edge, bint closed) noexcept nogil:
    return distance <= edge if closed else distance < edge


cdef class Windows:
    """Kernel moments of columns on a sorted index, a block of sorted anchors at a time."""

    cdef const double[::1] index
    cdef const double[:, ::1] values
    cdef double[:, :, ::1] nodes, moments
    cdef double[::1] edges
    cdef Py_ssize_t level_start[64]
    cdef Py_ssize_t begin[BLOCK]
    cdef Py_ssize_t end[BLOCK]
    cdef double raw0[BLOCK]
    cdef double raw2[BLOCK]
    cdef const double* anchor
    cdef const double* half_width
    cdef Py_ssize_t n, packs
    cdef int powers, orders
    cdef double unit

    def __init__(self, index, values, double bandwidth, int degree, int orders):
        """`values` has a multiple of LANES columns."""
        self.index, self.values, self.n = index, values, len(index)
        self.packs = values.shape[1] // LANES
        self.powers, self.orders = 2 * degree + orders, orders
        spread = float(index[self.n - 1]) - float(index[0]) if self.n else 0.0
        self.unit = max(min(bandwidth, spread) or bandwidth, np.finfo(float).tiny)
        self.nodes = np.zeros((2 * (self.n // LEAF) + 1, self.packs, self.powers * LANES))
        self.moments = np.empty((BLOCK, orders, values.shape[1]))
        self.edges = np.empty(2 * (EDGE + 1) * MAX_SUMS)
        with nogil:
            self.build_tree()

    cdef inline double median(self, Py_ssize_t level, Py_ssize_t k) noexcept nogil:
        return self.index[(2 * k + 1) * (<Py_ssize_t> LEAF << level) // 2]

    cdef void add_rows(
        self, double* sums, Py_ssize_t begin, Py_ssize_t end, double centre, Py_ssize_t pack
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double per_unit = 1 / self.unit
        for i in range(begin, end):
            add_point(
                sums, sums, &self.values[i, pack * LANES], (self.index[i] - centre) * per_unit,
                self.powers,
            )

    cdef void add_node(
        self, double* sums, Py_ssize_t level, Py_ssize_t k, double centre, Py_ssize_t pack
    ) noexcept nogil:
        add_shifted(
            sums, &self.nodes[self.level_start[level] + k, pack, 0],
            (self.median(level, k) - centre) / self.unit, self.powers,
        )

    cdef void build_tree(self) noexcept nogil:
        cdef Py_ssize_t level = 0, count = self.n // LEAF, k, pack
        cdef double* sums
        while count > 0:
            self.level_start[level + 1] = self.level_start[level] + count
            for k in range(count):
                for pack in range(self.packs):
                    sums = &self.nodes[self.level_start[level] + k, pack, 0]
                    if level == 0:
                        self.add_rows(sums, k * LEAF, (k + 1) * LEAF, self.median(0, k), pack)
                    else:
                        self.add_node(sums, level - 1, 2 * k, self.median(level, k), pack)
                        self.add_node(sums, level - 1, 2 * k + 1, self.median(level, k), pack)
            level += 1
            count //= 2

    cdef void add_run(
        self, double* sums, Py_ssize_t begin, Py_ssize_t end, double centre, Py_ssize_t pack
    ) noexcept nogil:
        cdef Py_ssize_t first = (begin + LEAF - 1) // LEAF, last = end // LEAF, level = 0
        if first >= last:
            self.add_rows(sums, begin, end, centre, pack)
            return
        self.add_rows(sums, begin, first * LEAF, centre, pack)
        self.add_rows(sums, last * LEAF, end, centre, pack)
        while first < last:
            if first % 2:
                self.add_node(sums, level, first, centre, pack)
            if last % 2:
                self.add_node(sums, level, last - 1, centre, pack)
            level, first, last = level + 1, (first + 1) // 2, last // 2

    cdef inline Group alone(self, Py_ssize_t j) noexcept nogil:
        return Group(j, j + 1, self.begin[j], self.begin[j], self.end[j], self.end[j])

    cdef Group group_from(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Group grown, group = self.alone(first)
        cdef double narrowest = self.half_width[first]
        cdef Py_ssize_t j
        for j in range(first + 1, count):
            grown = Group(
                first, j + 1,
                min(group.outer_begin, self.begin[j]), max(group.inner_begin, self.begin[j]),
                min(group.inner_end, self.end[j]), max(group.outer_end, self.end[j]),
            )
            narrowest = min(narrowest, self.half_width[j])
            if (
                self.anchor[j] - self.anchor[first] > narrowest / 2
                or grown.inner_begin > grown.inner_end
                or grown.inner_begin - grown.outer_begin > EDGE
                or grown.outer_end - grown.inner_end > EDGE
            ):
                break
            group = grown
        return group

    cdef void sum_group(self, Group group) noexcept nogil:
        cdef Py_ssize_t pack
        for pack in range(self.packs):
            # Constant sizes for the default kernel let the compiler unroll its loops.
            if self.powers == 7 and self.orders == 3:
                sum_pack(self, group, pack, 7, 3)
            else:
                sum_pack(self, group, pack, self.powers, self.orders)

    cdef void compute(
        self, const double* anchor, const double* half_width, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t j, first = 0, begin = self.begin[BLOCK - 1], end = self.end[BLOCK - 1]
        cdef Group group
        cdef double offset
        self.anchor, self.half_width = anchor, half_width
        for j in range(count):
            begin = seek(&self.index[0], self.n, begin, anchor[j], -half_width[j], True)
            end = seek(&self.index[0], self.n, end, anchor[j], half_width[j], False)
            self.begin[j], self.end[j] = begin, end
        while first < count:
            group = self.group_from(first, count)
            self.sum_group(group)
            for j in range(group.first, group.last if self.orders == 3 else 0):
                offset = (anchor[j] - anchor[(group.first + group.last) // 2]) / self.unit
                if offset * offset * self.raw0[j] > MAX_CANCELLATION * self.raw2[j]:
                    self.sum_group(self.alone(j))
            first = group.last


cdef inline void sum_pack(
    Windows w, Group group, Py_ssize_t pack, int powers, int orders
) noexcept nogil:
    cdef Py_ssize_t step = powers * LANES, i, j
    cdef double centre = w.anchor[(group.first + group.last) // 2], per_unit = 1 / w.unit
    cdef double* left = &w.edges[0]
    cdef double* right = left + (group.inner_begin - group.outer_begin + 1) * step
    cdef double* at
    cdef const double* other
    cdef double s[MAX_SUMS]
    cdef double a, c0, c1, c2, first_moment
    cdef int m, kept
    memset(left, 0, step * sizeof(double))
    memset(right, 0, step * sizeof(double))
    w.add_run(left, group.inner_begin, group.inner_end, centre, pack)
    at = left
    for i in range(group.inner_begin - 1, group.outer_begin - 1, -1):
        add_point(at, at + step, &w.values[i, pack * LANES], (w.index[i] - centre) * per_unit, powers)
        at += step
    at = right
    for i in range(group.inner_end, group.outer_end):
        add_point(at, at + step, &w.values[i, pack * LANES], (w.index[i] - centre) * per_unit, powers)
        at += step

    for j in range(group.first, group.last):
        at = left + (group.inner_begin - w.begin[j]) * step
        other = right + (w.end[j] - group.inner_end) * step
        for m in range(powers * LANES):
            s[m] = at[m] + other[m]
        a = (w.anchor[j] - centre) * per_unit
        if orders == 3 and pack == 0:
            w.raw0[j] = s[0]
            w.raw2[j] = s[2 * LANES] - a * (2 * s[LANES] - a * s[0])
        c2 = -(w.unit / w.half_width[j]) * (w.unit / w.half_width[j])
        c1, c0 = -2 * c2 * a, 1 + c2 * a * a
        for kept in range(powers - 2, orders - 1, -2):
            for m in range(kept * LANES):
                s[m] = c0 * s[m] + c1 * s[m + LANES] + c2 * s[m + 2 * LANES]
        for m in range(LANES):
            w.moments[j, 0, pack * LANES + m] = s[m]
            if orders == 3:
                first_moment = s[LANES + m] - a * s[m]
                w.moments[j, 1, pack * LANES + m] = first_moment
                w.moments[j, 2, pack * LANES + m] = (
                    s[2 * LANES + m] - a * (s[LANES + m] + first_moment)
                )


cdef bint solve_in_place(
    double* system, Py_ssize_t size, Py_ssize_t width, double tolerance
) noexcept nogil:
    cdef Py_ssize_t k, i, c, best
    cdef double factor
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if fabs(system[i * width + k]) > fabs(system[best * width + k]):
                best = i
        if not fabs(system[best * width + k]) > tolerance:
            return False
        factor = 1 / system[best * width + k]
        for c in range(k, width):
            system[best * width + c], system[k * width + c] = (
                system[k * width + c], system[best * width + c] * factor
            )
        for i in range(size):
            if i != k:
                factor = system[i * width + k]
                for c in range(k, width):
                    system[i * width + c] -= factor * system[k * width + c]
    return True


cdef bint solve_window(Windows w, Py_ssize_t j, Py_ssize_t k, double* system) noexcept nogil:
    """Leave the solution, per unit, in the last of the system's 2k + 1 columns."""
    cdef Py_ssize_t width = 2 * k + 1, r, c, a, b
    cdef double scale[2]
    cdef double v0, v1, v2, determinant
    if not (w.raw0[j] > 0 and w.raw2[j] > 0):
        return False
    if k == 1:
        scale[0] = 1 / w.raw0[j]
        v0, v1 = w.moments[j, 0, 2] * scale[0], w.moments[j, 1, 2] * scale[0]
        v2 = w.moments[j, 2, 2] * scale[0]
        determinant = v0 * v2 - v1 * v1
        scale[1] = scale[0] / determinant
        system[2] = (v2 * w.moments[j, 0, 3] - v1 * w.moments[j, 1, 3]) * scale[1]
        system[5] = (v0 * w.moments[j, 1, 3] - v1 * w.moments[j, 0, 3]) * scale[1]
        return fabs(determinant) > SINGULAR * w.raw2[j] * scale[0]
    scale[0], scale[1] = 1 / sqrt(w.raw0[j]), 1 / sqrt(w.raw2[j])
    for r in range(2):
        for a in range(k):
            for c in range(2):
                for b in range(k):
                    system[(r * k + a) * width + c * k + b] = (
                        w.moments[j, r + c, 2 + a * k + b] * scale[r] * scale[c]
                    )
            system[(r * k + a) * width + 2 * k] = w.moments[j, r, 2 + k * k + a] * scale[r]
    if not solve_in_place(system, 2 * k, width, SINGULAR):
        return False
    for r in range(2 * k):
        system[r * width + 2 * k] *= scale[r // k]
    return True


cdef object lanes_for(Py_ssize_t rows, Py_ssize_t columns):
    return np.zeros((rows, (columns + LANES - 1) // LANES * LANES))


def window_moments(index, columns, anchors, half_widths, int degree, int orders):
    """Return sum_i K(d_i / h) d_i^k columns_i, for a sorted index and sorted anchors."""
    cdef const double[::1] at = anchors, widths = half_widths
    cdef Py_ssize_t m = len(anchors), width = columns.shape[1], first, count
    values = lanes_for(len(index), width)
    values[:, :width] = columns
    cdef Windows windows = Windows(index, values, half_widths.min(), degree, orders)
    moments = np.empty((m, orders, values.shape[1]))
    cdef double[:, :, ::1] out = moments
    for first in range(0, m, BLOCK):
        count = min(BLOCK, m - first)
        with nogil:
            windows.compute(&at[first], &widths[first], count)
            out[first : first + count] = windows.moments[:count]
        PyErr_CheckSignals()
    moments *= (windows.unit ** np.arange(orders))[:, None]
    return moments[:, :, :width]


cdef object order_of(values):
    is_sorted = (values[1:] >= values[: len(values) - 1]).all()
    return np.arange(len(values)) if is_sorted else np.argsort(values)


cdef object effect_columns(inputs, const Py_ssize_t[::1] rows, const double[::1] weights):
    """|D z'| summed, the weight, D z' and D y."""
    cdef const double[:, ::1] z = inputs.z, mean = inputs.mean
    cdef const double[::1] y = inputs.y
    cdef Py_ssize_t k = z.shape[1], i, row, a, b
    cdef double centred
    columns = lanes_for(rows.shape[0], 2 + k * k + k)
    cdef double[:, ::1] values = columns
    with nogil:
        for i in range(rows.shape[0]):
            row = rows[i]
            values[i, 1] = weights[i]
            for a in range(k):
                centred = weights[i] * (z[row, a] - mean[row, a])
                values[i, 2 + k * k + a] = centred * y[row]
                for b in range(k):
                    values[i, 2 + a * k + b] = centred * z[row, b]
                    values[i, 0] += fabs(centred * z[row, b])
    return columns


cdef object centring_columns(inputs, const Py_ssize_t[::1] rows, const double[::1] weights):
    """Each row of the variance S as [S, S x_1, ..., S x_q]."""
    cdef const double[:, :, ::1] variance = inputs.variance
    cdef const double[:, ::1] x = inputs.covariates
    cdef Py_ssize_t k = variance.shape[1], q = x.shape[1], i, a, b, c
    cdef double s
    columns = lanes_for(rows.shape[0], k * k * (q + 1))
    cdef double[:, ::1] values = columns
    with nogil:
        for i in range(rows.shape[0]):
            for a in range(k):
                for b in range(k):
                    s = weights[i] * variance[rows[i], a, b]
                    values[i, a * (q + 1) * k + b] = s
                    for c in range(q):
                        values[i, (a * (q + 1) + c + 1) * k + b] = s * x[rows[i], c]
    return columns


cdef void fit_effect(
    Windows w, const double[::1] anchors, const Py_ssize_t[::1] rows, const double[::1] widths, fit
) except *:
    cdef double[:, :, ::1] v0 = fit.v0, v1 = fit.v1, v2 = fit.v2
    cdef double[:, ::1] alpha_c = fit.alpha_c, alpha_1 = fit.alpha_1
    cdef unsigned char[::1] ok = fit.ok.view(np.uint8)
    cdef Py_ssize_t k = v0.shape[1], m = anchors.shape[0], first, j, row, a, b
    cdef double[:, ::1] system = np.empty((2 * k, 2 * k + 1))
    cdef double per_mass
    for first in range(0, m, BLOCK):
        with nogil:
            w.compute(&anchors[first], &widths[0], min(BLOCK, m - first))
            for j in range(min(BLOCK, m - first)):
                row = rows[first + j]
                per_mass = 1 / w.moments[j, 0, 1] if w.moments[j, 0, 1] > 0 else NAN
                ok[row] = solve_window(w, j, k, &system[0, 0])
                for a in range(k):
                    alpha_c[row, a] = system[a, 2 * k] if ok[row] else NAN
                    alpha_1[row, a] = system[k + a, 2 * k] / w.unit if ok[row] else NAN
                    for b in range(k):
                        v0[row, a, b] = w.moments[j, 0, 2 + a * k + b] * per_mass
                        v1[row, a, b] = w.moments[j, 1, 2 + a * k + b] * per_mass * w.unit
                        v2[row, a, b] = w.moments[j, 2, 2 + a * k + b] * per_mass * w.unit * w.unit
        PyErr_CheckSignals()


cdef void centre_covariates(
    Windows w, const double[::1] anchors, const Py_ssize_t[::1] rows, const double[::1] widths, fit
) except *:
    cdef double[:, :, :, ::1] u_hat = fit.u_hat
    cdef Py_ssize_t q = u_hat.shape[1], k = u_hat.shape[2], m = anchors.shape[0]
    cdef Py_ssize_t width = k * (q + 1), first, j, a, b, c
    cdef double* system
    cdef double trace
    cdef bint ok
    for first in range(0, m, BLOCK):
        with nogil:
            w.compute(&anchors[first], &widths[0], min(BLOCK, m - first))
            for j in range(min(BLOCK, m - first)):
                system, trace = &w.moments[j, 0, 0], 0
                for a in range(k):
                    trace += system[a * width + a]
                ok = trace > 0 and solve_in_place(system, k, width, SINGULAR * trace)
                for c in range(q):
                    for a in range(k):
                        for b in range(k):
                            u_hat[rows[first + j], c, a, b] = (
                                system[a * width + (c + 1) * k + b] if ok else NAN
                            )
        PyErr_CheckSignals()


def local_linear(inputs, fit):
    """Fill `fit`."""
    rows = order_of(inputs.index)
    index = inputs.index[rows]
    anchor_rows = rows if inputs.at is None else order_of(inputs.at)
    anchors = index if inputs.at is None else inputs.at[anchor_rows]
    weights = np.ones(len(rows)) if inputs.weights is None else inputs.weights[rows]
    if not weights.all():
        present = weights > 0
        rows, index, weights = rows[present], index[present], weights[present]
    widths = np.full(BLOCK, inputs.bandwidth)
    columns = effect_columns(inputs, rows, weights)
    windows = Windows(index, columns, inputs.bandwidth, inputs.degree, 3)
    fit_effect(windows, anchors, anchor_rows, widths, fit)
    if fit.u_hat is not None and fit.u_hat.size:
        columns = centring_columns(inputs, rows, weights)
        windows = Windows(index, columns, inputs.bandwidth, inputs.degree, 1)
        centre_covariates(windows, anchors, anchor_rows, widths, fit)
