# Kernel moments of columns on a sorted index, in linear time.
# csrc/sitr/power_sums.hpp, window_moments.hpp and smoother.hpp explain the method.

cdef enum:
    LANES = 4  # columns summed side by side
    MAX_SUMS = 36  # LANES times the triweight kernel's nine powers
    LEAF = 32
    BLOCK = 128
    EDGE = 256
    POLL = 8192  # anchors between checks for Ctrl-C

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


cdef int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


cdef object padded_columns(Py_ssize_t rows, Py_ssize_t columns):
    """Zeros, with room for `columns` in whole packs of LANES."""
    return np.zeros((rows, (columns + LANES - 1) // LANES * LANES))


cdef class Smoother:
    """Kernel moments of columns on a sorted index: the one route to them.

    Each call of `advance` leaves in `moments` those of anchors [first, first + count).
    """

    cdef const double[::1] index
    cdef const double[:, ::1] values
    cdef double[:, :, ::1] nodes, moments
    cdef double[::1] edges
    cdef Py_ssize_t level_start[64]
    cdef Py_ssize_t begin[BLOCK]
    cdef Py_ssize_t end[BLOCK]
    cdef double raw0[BLOCK]
    cdef double raw2[BLOCK]
    cdef const double[::1] anchors, half_widths
    cdef const double* anchor  # the block's
    cdef const double* half_width
    cdef bint equal_widths
    cdef Py_ssize_t n, packs, first, count
    cdef int powers, orders
    cdef double unit

    def __init__(self, index, values, anchors, half_widths, int degree, int orders):
        """`values` are from `padded_columns`. The sorted anchors may share one half-width."""
        cdef double bandwidth = np.min(half_widths)
        self.anchors, self.equal_widths = anchors, np.ndim(half_widths) == 0
        self.half_widths = np.full(BLOCK, bandwidth) if self.equal_widths else half_widths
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

    cdef int advance(self) except -1 nogil:
        """Compute the next block's moments. Return whether there was one."""
        self.first += self.count
        self.count = min(BLOCK, self.anchors.shape[0] - self.first)
        if self.count == 0:
            return False
        if self.first and self.first % POLL == 0:
            check_signals()
        self.compute(
            &self.anchors[self.first],
            &self.half_widths[0 if self.equal_widths else self.first],
            self.count,
        )
        return True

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
    Smoother w, Group group, Py_ssize_t pack, int powers, int orders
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
        a = (w.index[i] - centre) * per_unit
        add_point(at, at + step, &w.values[i, pack * LANES], a, powers)
        at += step
    at = right
    for i in range(group.inner_end, group.outer_end):
        a = (w.index[i] - centre) * per_unit
        add_point(at, at + step, &w.values[i, pack * LANES], a, powers)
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


def window_moments(index, columns, anchors, half_widths, int degree, int orders):
    cdef Py_ssize_t width = columns.shape[1]
    values = padded_columns(len(index), width)
    values[:, :width] = columns
    cdef Smoother w = Smoother(index, values, anchors, half_widths, degree, orders)
    moments = np.empty((len(anchors), orders, values.shape[1]))
    cdef double[:, :, ::1] out = moments
    with nogil:
        while w.advance():
            out[w.first : w.first + w.count] = w.moments[: w.count]
    moments *= (w.unit ** np.arange(orders))[:, None]
    return moments[:, :, :width]
