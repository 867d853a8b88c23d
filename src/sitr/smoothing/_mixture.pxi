# The loops over a mixture's members: csrc/sitr/mixture.hpp. numpy takes the logarithms and the
# exponentials, since it has them in vector instructions and the C library does not.


cdef class Members:
    """As `_mixture.Members`."""

    cdef readonly object log_evidence
    cdef const int64_t[:, ::1] paired
    cdef const double[::1] flatness  # the precision of b's prior
    cdef const double[:, :, ::1] seen, squares
    cdef const double[:, :, :, ::1] odds
    cdef const double[:, ::1] totals
    cdef double k

    def __init__(self, grid, seen, squares, log_prior, k):
        flatness = grid.sizes**-2
        self.paired, self.flatness, self.k = np.ascontiguousarray(grid.paired), flatness, k
        self.seen, self.squares = np.ascontiguousarray(seen), np.ascontiguousarray(squares)
        logs = np.take(seen, grid.paired, axis=1)
        logs += flatness[:, None, None]
        self.log_evidence = np.empty((len(seen), 2, len(flatness)))
        self.weigh(np.log(logs, out=logs), np.ascontiguousarray(log_prior), grid.log_paired)
        self.odds = np.exp(logs, out=logs)
        self.totals = totals = logs.sum(axis=(2, 3))
        self.log_evidence[:, 1] += np.log(totals)

    cdef int weigh(
        self, double[:, :, :, ::1] logs, const double[:, :, ::1] prior, const double[:] log_paired
    ) except -1:
        """Turn the log precisions into log odds against the likeliest member of each size."""
        cdef double[:, :, ::1] evidence = self.log_evidence
        cdef Py_ssize_t atoms = logs.shape[3], j, s, d, t, a
        cdef double flatness, level, top, half = self.k / 2
        cdef const double* seen
        cdef const double* squares
        cdef double* own
        with nogil:
            for j in range(logs.shape[0]):
                for s in range(logs.shape[1]):
                    flatness, top = self.flatness[s], -INFINITY
                    for d in range(logs.shape[2]):
                        t, level = self.paired[s, d], half * log(flatness) + log_paired[d]
                        own = &logs[j, s, d, 0]
                        seen, squares = &self.seen[j, t, 0], &self.squares[j, t, 0]
                        for a in range(atoms):
                            own[a] = squares[a] / (seen[a] + flatness) / 2 - half * own[a]
                            own[a] += prior[j, t, a] + level
                            top = max(top, own[a])
                    own = &logs[j, s, 0, 0]
                    evidence[j, 0, s], evidence[j, 1, s] = own[0] - log_paired[0], top
                    for a in range(logs.shape[2] * atoms):
                        own[a] = max(own[a] - top, -100)
        return 0

    def by_deviation(self, const double[:, :, :] sizes):
        cdef Py_ssize_t count = self.seen.shape[0], atoms = self.seen.shape[2], j, s, d, t, a
        result = np.zeros((3, count, self.seen.shape[1], atoms))
        cdef double[:, :, :, ::1] out = result
        cdef double share, flatness, line, weight, variance, per_column = 1 / self.k
        with nogil:
            for j in range(count):
                for s in range(self.odds.shape[1]):
                    share, flatness = sizes[j, 1, s] / self.totals[j, s], self.flatness[s]
                    line = sizes[j, 0, s]  # It goes to the first member.
                    for d in range(self.odds.shape[2]):
                        t = self.paired[s, d]
                        for a in range(atoms):
                            weight, line = self.odds[j, s, d, a] * share + line, 0
                            variance = 1 / (self.seen[j, t, a] + flatness)
                            out[0, j, t, a] += weight
                            weight *= variance
                            out[1, j, t, a] += weight
                            weight *= 1 + self.squares[j, t, a] * variance * per_column
                            out[2, j, t, a] += weight
        return result


def propagate(data, prior, grid, out):
    _propagation.propagate(data, prior, grid, out, Members)
