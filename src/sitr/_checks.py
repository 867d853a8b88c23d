"""Checks on numbers and arrays that every layer shares. Needs numpy alone."""

from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from sitr._typing import Array

_MAX_POINTS = 200


def as_floats(values: object, name: str) -> Array:
    """Return `values` as C-ordered float64, copying only if it must."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got dtype {array.dtype}")
        array = np.require(array, np.float64, ["C", "A"])
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def require(holds: Array, values: Array, name: str, requirement: str) -> None:
    """Raise, naming the count and the first row, unless `holds` is true everywhere."""
    if holds.all():
        return
    failed = ~np.atleast_1d(holds)
    count = int(failed.reshape(len(failed), -1).any(axis=1).sum())
    first = tuple(np.argwhere(failed)[0])
    raise ValueError(
        f"{name} must {requirement}; {count} {'row does' if count == 1 else 'rows do'} not "
        f"(first: row {first[0]}, value {np.atleast_1d(values)[first]})"
    )


def as_finite(values: object, name: str) -> Array:
    """As `as_floats`, refusing NaN and infinity."""
    array = as_floats(values, name)
    require(np.isfinite(array), array, name, "be finite, with no missing value (NaN) or infinity")
    return array


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def check_positive(value: object, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}")
    return float(value)


def check_number(value: object, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"{name} must be a number; got {value!r}")
    return float(value)


def as_points(values: object, name: str) -> Array:
    """Return a number, or a list of them, as the (J,) points at which a curve is wanted."""
    points = np.atleast_1d(as_finite(values, name)).copy()
    if points.ndim != 1 or not 1 <= len(points) <= _MAX_POINTS:
        raise ValueError(f"{name} must be 1 to {_MAX_POINTS} numbers; got shape {points.shape}")
    return points


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}")
    return float(level)
