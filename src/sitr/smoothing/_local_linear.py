"""`local_linear`: checks the arguments, allocates the results, and calls a backend."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sitr._checks import as_finite, as_floats, check_choice, check_positive, require
from sitr._typing import Array
from sitr.smoothing._backends import open_backend, resolve_backend
from sitr.smoothing._entries import Entries
from sitr.smoothing._threads import resolve_threads
from sitr.smoothing._types import KERNEL_DEGREES, LocalLinearFit, LocalLinearInputs


def local_linear(
    index: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    bandwidth: float,
    *,
    covariates: ArrayLike | None = None,
    at: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    kernel: str = "biweight",
    backend: str | None = None,
    n_threads: int | None = None,
) -> LocalLinearFit:
    """Fit the treatment effect as a local-linear function of an index.

    With D = z - mean and d = index - anchor, each anchor's (alpha_c, alpha_1) solves
    ``sum_i weight_i K(d_i / h) [y_i - z_i'(alpha_c + alpha_1 d_i)] D_i (x) (1, d_i) = 0``.

    Parameters
    ----------
    index, y : (n,) arrays
        The index, in any order, and the outcome less its baseline.
    z, mean : (n,) or (n, K) arrays
        The treatment basis, and its mean given the covariates.
    variance : (n,) or (n, K, K) array
        Its covariance given the covariates.
    bandwidth : float
        The window's half-width, in the index's units.
    covariates : (n, q) array, optional
        Columns for which to compute `u_hat`.
    at : (m,) array, optional
        The anchors, in any order. The default is `index`.
    weights : (n,) array, optional
        Observation weights, none negative.
    kernel : {"biweight", "epanechnikov", "triweight"}
    backend : {"cpp", "cython", "numpy"}, optional
        The default is SITR_BACKEND, or else the fastest that was built.
    n_threads : int, optional
        Threads for the C++ backend. The count never changes a bit of the result.

    Returns
    -------
    LocalLinearFit
        One row for each anchor, in the caller's order.

    Raises
    ------
    ValueError, TypeError
        For a wrong shape, a value that is not a finite number, a negative weight or variance, a
        bandwidth that is not positive, or a backend that was not built.

    Examples
    --------
    >>> t = np.linspace(0, 1, 200)
    >>> z = np.arange(200) % 2
    >>> half = np.full(200, 0.5)
    >>> fit = local_linear(t, z * (1 + 2 * t), z, half, half**2, bandwidth=0.2, at=[0.5])
    >>> print(fit.alpha_c.round(6), fit.alpha_1.round(6))
    [2.] [2.]
    """
    check_choice(kernel, "kernel", KERNEL_DEGREES)
    entries = open_backend(resolve_backend(backend), resolve_threads(n_threads))
    shaped = partial(_shaped, entries=entries)
    index, z = shaped(index, "index", ("n",)), as_floats(z, "z")
    n = len(index)
    if z.ndim not in (1, 2) or len(z) != n or z.shape[1:] == (0,):
        raise ValueError(f"z must have shape ({n},) or ({n}, K), to match index; got {z.shape}")
    k = z.shape[1] if z.ndim == 2 else 1
    inputs = LocalLinearInputs(
        index=index,
        y=shaped(y, "y", (n,)),
        z=shaped(z, "z", z.shape).reshape(n, k),
        mean=shaped(mean, "mean", z.shape).reshape(n, k),
        variance=shaped(variance, "variance", z.shape + z.shape[1:]).reshape(n, k, k),
        weights=None if weights is None else shaped(weights, "weights", (n,)),
        covariates=None if covariates is None else shaped(covariates, "covariates", (n, "q")),
        at=None if at is None else shaped(at, "at", ("m",)),
        bandwidth=check_positive(bandwidth, "bandwidth"),
        degree=KERNEL_DEGREES[kernel],
    )
    diagonal = np.diagonal(inputs.variance, axis1=1, axis2=2)
    require(diagonal >= 0, diagonal, "variance", "be 0 or more")
    if inputs.weights is not None:
        require(inputs.weights >= 0, inputs.weights, "weights", "be 0 or more")

    fit = _run(inputs, entries) if k == 1 else _run_balanced(inputs, entries)
    if z.ndim == 2:
        return fit
    return LocalLinearFit(
        *(v[:, 0, 0] for v in (fit.v0, fit.v1, fit.v2)),
        alpha_c=fit.alpha_c[:, 0],
        alpha_1=fit.alpha_1[:, 0],
        u_hat=None if fit.u_hat is None else fit.u_hat[:, :, 0, 0],
        ok=fit.ok,
    )  # type: ignore[misc]


def _shaped(values: ArrayLike, name: str, shape: tuple[int | str, ...], entries: Entries) -> Array:
    """Return finite floats of `shape`, in which a letter stands for any length."""
    array = as_floats(values, name)
    # Left to numpy's one thread, this scan would be a tenth of a threaded call.
    if not entries.all_finite(array):
        as_finite(array, name)
    if array.ndim != len(shape) or any(
        not isinstance(want, str) and want != got
        for want, got in zip(shape, array.shape, strict=True)
    ):
        wanted = str(shape).replace("'", "")
        raise ValueError(f"{name} must have shape {wanted}; got {array.shape}")
    return array


def _run(inputs: LocalLinearInputs, entries: Entries) -> LocalLinearFit:
    m, k = len(inputs.index if inputs.at is None else inputs.at), inputs.z.shape[1]
    covariates = inputs.covariates
    fit = LocalLinearFit(
        v0=np.empty((m, k, k)),
        v1=np.empty((m, k, k)),
        v2=np.empty((m, k, k)),
        alpha_c=np.empty((m, k)),
        alpha_1=np.empty((m, k)),
        u_hat=None if covariates is None else np.empty((m, covariates.shape[1], k, k)),
        ok=np.empty(m, dtype=bool),
    )
    if m > 0:
        entries.local_linear(inputs, fit)
    return fit


def _run_balanced(inputs: LocalLinearInputs, entries: Entries) -> LocalLinearFit:
    """Run with the basis columns at like sizes, so that their units never look like singularity."""
    present = slice(None) if inputs.weights is None else inputs.weights > 0
    largest = np.abs(inputs.z - inputs.mean)[present].max(axis=0, initial=0)
    scale = np.ldexp(1.0, np.frexp(largest)[1])  # Powers of two rescale without rounding.
    square = np.outer(scale, scale)
    balanced = replace(
        inputs, z=inputs.z / scale, mean=inputs.mean / scale, variance=inputs.variance / square
    )
    fit = _run(balanced, entries)
    for moment in (fit.v0, fit.v1, fit.v2):
        moment *= square
    for alpha in (fit.alpha_c, fit.alpha_1):
        alpha /= scale
    if fit.u_hat is not None:
        fit.u_hat[...] *= scale / scale[:, None]
    return fit
