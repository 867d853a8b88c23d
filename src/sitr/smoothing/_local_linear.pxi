# The local-linear fit of the paper: csrc/sitr/local_linear.hpp, on one thread.

cdef double SINGULAR = 1e-10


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


cdef bint solve_window(Smoother w, Py_ssize_t j, Py_ssize_t k, double* system) noexcept nogil:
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


cdef object order_of(values):
    is_sorted = (values[1:] >= values[: len(values) - 1]).all()
    return np.arange(len(values)) if is_sorted else np.argsort(values)


cdef object effect_columns(inputs, const Py_ssize_t[::1] rows, const double[::1] weights):
    """|D z'| summed, the weight, D z' and D y."""
    cdef const double[:, ::1] z = inputs.z, mean = inputs.mean
    cdef const double[::1] y = inputs.y
    cdef Py_ssize_t k = z.shape[1], i, row, a, b
    cdef double centred
    columns = padded_columns(rows.shape[0], 2 + k * k + k)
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
    columns = padded_columns(rows.shape[0], k * k * (q + 1))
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


cdef void fit_effect(Smoother w, const Py_ssize_t[::1] rows, fit) except *:
    cdef double[:, :, ::1] v0 = fit.v0, v1 = fit.v1, v2 = fit.v2
    cdef double[:, ::1] alpha_c = fit.alpha_c, alpha_1 = fit.alpha_1
    cdef unsigned char[::1] ok = fit.ok.view(np.uint8)
    cdef Py_ssize_t k = v0.shape[1], j, row, a, b
    cdef double[:, ::1] system = np.empty((2 * k, 2 * k + 1))
    cdef double per_mass
    with nogil:
        while w.advance():
            for j in range(w.count):
                row = rows[w.first + j]
                per_mass = 1 / w.moments[j, 0, 1] if w.moments[j, 0, 1] > 0 else NAN
                ok[row] = solve_window(w, j, k, &system[0, 0])
                for a in range(k):
                    alpha_c[row, a] = system[a, 2 * k] if ok[row] else NAN
                    alpha_1[row, a] = system[k + a, 2 * k] / w.unit if ok[row] else NAN
                    for b in range(k):
                        v0[row, a, b] = w.moments[j, 0, 2 + a * k + b] * per_mass
                        v1[row, a, b] = w.moments[j, 1, 2 + a * k + b] * per_mass * w.unit
                        v2[row, a, b] = w.moments[j, 2, 2 + a * k + b] * per_mass * w.unit * w.unit


cdef void centre_covariates(Smoother w, const Py_ssize_t[::1] rows, fit) except *:
    cdef double[:, :, :, ::1] u_hat = fit.u_hat
    cdef Py_ssize_t q = u_hat.shape[1], k = u_hat.shape[2]
    cdef Py_ssize_t width = k * (q + 1), j, row, a, b, c
    cdef double* system
    cdef double trace
    cdef bint ok
    with nogil:
        while w.advance():
            for j in range(w.count):
                row, system, trace = rows[w.first + j], &w.moments[j, 0, 0], 0
                for a in range(k):
                    trace += system[a * width + a]
                ok = trace > 0 and solve_in_place(system, k, width, SINGULAR * trace)
                for c in range(q):
                    for a in range(k):
                        for b in range(k):
                            u_hat[row, c, a, b] = system[a * width + (c + 1) * k + b] if ok else NAN


def local_linear(inputs, fit):
    rows = order_of(inputs.index)
    index = inputs.index[rows]
    anchor_rows = rows if inputs.at is None else order_of(inputs.at)
    anchors = index if inputs.at is None else inputs.at[anchor_rows]
    weights = np.ones(len(rows)) if inputs.weights is None else inputs.weights[rows]
    if not weights.all():
        present = weights > 0
        rows, index, weights = rows[present], index[present], weights[present]
    windows = anchors, inputs.bandwidth, inputs.degree
    columns = effect_columns(inputs, rows, weights)
    fit_effect(Smoother(index, columns, *windows, 3), anchor_rows, fit)
    if fit.u_hat is not None and fit.u_hat.size:
        columns = centring_columns(inputs, rows, weights)
        centre_covariates(Smoother(index, columns, *windows, 1), anchor_rows, fit)
