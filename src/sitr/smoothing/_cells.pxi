# The local fit without a sort: csrc/sitr/cells.hpp, on one thread.

cdef double CELL_SCALE = 3.141592653589793
cdef double MAX_LEVERAGE = 0.95


cdef inline Py_ssize_t cell_of(double t, Py_ssize_t cells) noexcept nogil:
    cdef double at = (t / (CELL_SCALE + fabs(t)) + 1) * cells / 2
    return <Py_ssize_t>at if at < cells - 1 else cells - 1


def cell_moments(problem, request, moments):
    cdef const double[:, ::1] d = problem.instrument
    cdef const unsigned char[::1] arm = problem.arm
    cdef const double[::1] t, response, weights
    cdef double[:, :, :, ::1] products
    cdef double[:, ::1] counts
    cdef Py_ssize_t k = d.shape[1], cells = moments.counts.shape[1], i, cell, a, b
    cdef double[::1] v = np.ones(k + 2)
    cdef double product
    for item, direction in enumerate(request.directions):
        t = problem.x @ direction
        response, weights = request.rows(item)
        products, counts = moments.products[item], moments.counts[item]
        with nogil:
            for i in range(t.shape[0]):
                if not weights[i] > 0:
                    continue
                cell = cell_of(t[i], cells)
                counts[cell, arm[i]] += 1
                for a in range(k):
                    v[a + 1] = d[i, a]
                v[k + 1] = response[i]
                for a in range(k + 2):
                    for b in range(a, k + 2):
                        product = weights[i] * (v[a] * v[b])
                        products[cell, 0, a, b] += product
                        products[cell, 1, a, b] += product * t[i]
                        products[cell, 2, a, b] += product * t[i] * t[i]
        below, above = np.tril_indices(k + 2, -1)
        moments.products[item][:, :, below, above] = moments.products[item][:, :, above, below]
        PyErr_CheckSignals()


def cell_profile(problem, request, all_lines, result):
    cdef const double[:, ::1] d = problem.instrument, lines
    cdef const double[::1] t, response, weights
    cdef Py_ssize_t n = d.shape[0], q = d.shape[1] + 1, i, a, b
    cdef const double* line
    cdef const double* at
    cdef double entry
    cdef double[:, ::1] slopes, by_row
    cdef double[::1] z = np.ones(q)
    cdef double distance, residual, gradient, shift, leverage, baseline_leverage = 0
    cdef double without_effect, mass, loss, loss_without_effect
    for item, direction in enumerate(request.directions):
        t, lines = problem.x @ direction, all_lines[item]
        response, weights = request.rows(item)
        slopes = slope = np.zeros((n, q - 1))
        by_row = columns = np.zeros((3, n))  # residuals; factors in the score and the information
        loss = loss_without_effect = mass = 0
        with nogil:
            for i in range(n):
                if not weights[i] > 0:
                    continue
                line = &lines[cell_of(t[i], lines.shape[0]), 0]
                distance, residual = t[i] - line[0], response[i]
                gradient = shift = leverage = 0
                for a in range(1, q):
                    z[a], slopes[i, a - 1] = d[i, a - 1], line[1 + q + a]
                    gradient += z[a] * line[1 + q + a]
                for a in range(q):
                    residual -= z[a] * (line[1 + a] + line[1 + q + a] * distance)
                    shift += z[a] * line[1 + 2 * q + a]
                    for b in range(q):
                        at = line + 1 + (3 + a) * q + b
                        entry = at[0] + distance * (at[q * q] + distance * at[2 * q * q])
                        leverage += weights[i] * z[a] * z[b] * entry
                    if a == 0:
                        baseline_leverage = leverage
                by_row[0, i] = residual / (1 - min(leverage, MAX_LEVERAGE))
                by_row[1, i] = weights[i] * (residual - shift) * gradient
                by_row[2, i] = weights[i] * gradient * gradient
                without_effect = response[i] - line[1] - line[1 + q] * distance
                without_effect += baseline_leverage * by_row[0, i]
                mass += weights[i]
                loss += weights[i] * by_row[0, i] * by_row[0, i]
                loss_without_effect += weights[i] * without_effect * without_effect
        result.fit[item] = loss / mass, (loss_without_effect - loss) / mass
        result.fill(item, problem.x, slope, *columns)
        PyErr_CheckSignals()
