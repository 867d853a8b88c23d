"""Awkward inputs for the kernel, shared by its tests."""

import numpy as np
from hypothesis import strategies as st

from sitr.smoothing._columns import Columns
from sitr.smoothing._engine import Engine
from sitr.smoothing._types import Problem, Request

# Named outright, so that a backend that was not built fails its tests.
COMPILED = ["cpp", "cython"]
BACKENDS = [*COMPILED, "numpy"]
FIELDS = ["v0", "v1", "v2", "alpha_c", "alpha_1", "u_hat"]
SHAPES = ["normal", "ties", "clusters", "outlier", "offset", "sorted", "heavy"]


def draw_index(rng, n, shape):
    index = rng.normal(size=n)
    if shape == "ties":
        return index.round(1)
    if shape == "clusters":
        return rng.integers(0, 4, n) * 3 + 1e-5 * index
    if shape == "outlier":
        index[:1] = 1e12
    if shape == "heavy":
        return rng.standard_cauchy(n) ** 3
    return {"offset": index + 1e8, "sorted": np.sort(index)}.get(shape, index)


def draw_arms(rng, n, k):
    """Return z, its mean and its variance, for k + 1 arms whose propensity scores differ by row."""
    propensity = rng.dirichlet(np.full(k + 1, 20.0), n)
    arm = (rng.random((n, 1)) > propensity.cumsum(axis=1)).sum(axis=1)
    mean = propensity[:, 1:]
    variance = mean[:, :, None] * (np.eye(k) - mean[:, None, :])
    return np.eye(k + 2)[arm][:, 1:-1], mean, variance


def make_case(seed, n, k=1, shape="normal", weighted=False, elsewhere=False, **options):
    rng = np.random.default_rng(seed)
    index = draw_index(rng, n, shape)
    z, mean, variance = draw_arms(rng, n, k)
    return {
        "index": index,
        "y": rng.normal(size=n) + z.sum(axis=1),
        "z": z,
        "mean": mean,
        "variance": variance,
        "covariates": rng.normal(size=(n, 3)),
        "weights": rng.exponential(size=n) * (rng.random(n) > 0.3) if weighted else None,
        "at": draw_index(rng, 150, shape) if elsewhere else None,
        "bandwidth": 0.5,
        **options,
    }


cases = st.builds(
    make_case,
    seed=st.integers(0, 2**32),
    n=st.sampled_from([0, 1, 2, 5, 31, 32, 33, 127, 129, 300, 700]),
    k=st.integers(1, 3),
    shape=st.sampled_from(SHAPES),
    weighted=st.booleans(),
    elsewhere=st.booleans(),
    bandwidth=st.sampled_from([1e-9, 3e-5, 0.02, 0.2, 0.5, 2.0, 1e3, 1e14]),
    kernel=st.sampled_from(["epanechnikov", "biweight", "triweight"]),
)


def make_profile_case(seed, n, k, shape, level, literal, varying):
    rng = np.random.default_rng(seed)
    x = np.column_stack([draw_index(rng, n, shape) for _ in range(5)])
    z, mean, variance = draw_arms(rng, n, k)
    problem = Problem(
        x=x,
        instrument=z - mean,
        regressor=np.ascontiguousarray(z) if literal else None,
        variance=variance if varying else None,
        arm=(z @ np.arange(1, k + 1)).astype(np.uint8),
        last_arm=k,
        min_per_arm=12,
        level=level,
        degree=2,
    )
    request = Request(
        directions=np.array([[1, 0, 0, 0, 0], [1, 0, 0, 0, 0], [0.6, -0.5, 0.3, 0.2, 0.4]]),
        bandwidths=np.array([0.33, 1.57, 0.71]),
        responses=rng.normal(size=(1 + seed % 2, n)) + z[:, 0] * np.sin(x[:, 0]),
        weights=rng.exponential(size=(2, n)) * (rng.random((2, n)) > 0.2),
        weighting=np.array([0, 0, 1]),
        knots=np.sort(rng.normal(size=(3, 140))),
        centre=True,
    )
    return problem, request


def draw_columns(rng, n):
    """Return columns of each kind, and their (C, n) values."""
    a, b, factor = rng.normal(size=(n, 2)), rng.normal(size=(2, n)).T, rng.normal(size=2 * n)[::2]
    lone = 1.0 * (np.arange(n)[:, None] == 0)
    columns = [
        Columns(lone),
        Columns(a, factor),
        Columns(b, None, 1, squared=True),
        Columns(a, factor, 1, True),
    ]
    factor = factor[:, None]
    return columns, np.hstack([lone, a * factor, b.clip(-1, 1) ** 2, abs(a).clip(0, 1) * factor]).T


PROFILE_FIELDS = ["fit", "score", "information", "pull", "residual", "slope", "curve"]


def assert_profiles_match(problem, request, backend, threads=None, exact=True):
    expected = Engine("numpy").profile(problem, request, PROFILE_FIELDS, exact)
    actual = Engine(backend, threads).profile(problem, request, PROFILE_FIELDS, exact)
    for name in PROFILE_FIELDS:
        wanted = getattr(expected, name)
        tolerance = 1e-7 * np.abs(wanted).max()
        np.testing.assert_allclose(getattr(actual, name), wanted, 0, tolerance, err_msg=name)
