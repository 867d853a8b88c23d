"""Reading the propensity scores that the user states, and checking them against the data."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sitr._checks import as_finite, as_floats, require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis, Dose
from sitr.trial.design._randomization import DoseDistribution, Randomization
from sitr.trial.tables._columns import is_number, read_column
from sitr.trial.tables._tables import conflicts, has_labelled_rows, read_table

_SUM_TOLERANCE = 1e-3  # allows probabilities written to three decimals, such as 0.333
# A discrepancy of this many standard errors gets a warning. It arises by chance 1 time in 16,000.
IMPLAUSIBLE_Z = 4.0


def _once_if_same(rows: Array) -> Array:
    return rows[:1] if (rows == rows[:1]).all() else rows


def columns_of_arms(names: tuple[str, ...], labels: list[Any]) -> Sequence[int]:
    """Return the position of each arm's column of propensity scores.

    It is the column whose name is the arm's, or ends in it. Failing that, they go by position.
    """
    texts = [str(label).removesuffix(".0") if is_number(label) else label for label in labels]
    if names == tuple(f"column_{j}" for j in range(len(names))):  # as polars names an array's
        return range(len(names))
    for pattern in (r"{}(\.0)?", r"(?i)(.*[\W_])?{}\W?"):
        found = [
            [
                j
                for j, name in enumerate(names)
                if re.fullmatch(pattern.format(re.escape(text)), name)
            ]
            for text in texts
        ]
        if sorted(found) == [[j] for j in range(len(names))]:
            return [answer[0] for answer in found]
    if names != tuple(map(str, range(len(names)))):
        warn(
            f"propensity's columns are {list(names)}, and the arms are {labels}; they are matched "
            "by position. To be sure, name each column as its arm",
            DataWarning,
        )
    return range(len(names))


def _by_field(fields: dict[str, Any], labels: list[Any]) -> dict[Any, Any]:
    """Key a named tuple's fields by arm: by position, unless a field names a different arm."""
    arms = {label: label for label in labels}
    if (
        len(fields) != len(labels)
        or list(fields) == labels
        or conflicts(list(fields), labels, arms)
    ):
        return fields
    warn(
        f"propensity's fields are {list(fields)}, and the arms are {labels}; they are matched by "
        "position. To be sure, pass a dict by arm",
        DataWarning,
    )
    return dict(zip(labels, fields.values(), strict=True))


def _probabilities(
    propensity: Any, arms: Arms, n: int, ignored: Array | None, may_be_zero: bool
) -> Array:
    """Return the (n or 1, arms) probabilities, in the order of the labels."""
    labels = list(arms.labels)

    def numbers(values: Any) -> Array:
        if is_number(values):
            return as_floats(values, "propensity").reshape(1)
        return read_column(values, "propensity", n).numbers("propensity")

    if hasattr(propensity, "to_dict") and np.shape(propensity) == (len(labels),):
        propensity = propensity.to_dict()  # a pandas Series by arm, as value_counts gives
    if hasattr(propensity, "_asdict"):
        propensity = _by_field(propensity._asdict(), labels)
    if isinstance(propensity, Mapping):
        propensity = {arms.matching(label): value for label, value in propensity.items()}
        if set(propensity) != set(labels):
            raise ValueError(
                f"propensity must give a chance for each of the arms {labels}, which is that arm's "
                f"propensity score; it names {list(propensity)}"
            )
        return np.column_stack(np.broadcast_arrays(*(numbers(propensity[a]) for a in labels)))
    shape = getattr(propensity, "shape", None) or np.shape(propensity)
    if has_labelled_rows(propensity):
        shape = (len(propensity), len(read_table(propensity[:1], "propensity").columns))
    if shape == (n, len(labels)):
        table = read_table(propensity, "propensity")
        order = columns_of_arms(table.names, labels) if table.named else range(len(labels))
        return np.column_stack([table.columns[j].numbers("propensity") for j in order])
    if shape == (len(labels),) and n != len(labels):
        return as_floats(propensity, "propensity")[None]
    if arms.k == 1 and shape in ((), (n,), (n, 1)):
        treated = _with_placeholder(numbers(propensity), ignored, 1 / 2)
        _require_probabilities(treated, may_be_zero)
        names = list(getattr(propensity, "columns", [getattr(propensity, "name", None)]))
        of_control = isinstance(names[0], str) and names[0] == labels[0]
        return np.column_stack([1 - treated, treated][:: -1 if of_control else 1])
    raise ValueError(
        f"propensity must be {f'a number, an array of shape ({n},), ' * (arms.k == 1)}a dict by "
        f"arm, or an array of shape ({n}, {len(labels)}) for the arms {labels}; got shape {shape}"
    )


def _require_probabilities(probabilities: Array, may_be_zero: bool) -> None:
    requirement = f"lie {'strictly ' * (not may_be_zero)}between 0 and 1"
    if ((probabilities > 1) & (probabilities <= 100)).any():
        requirement += " (a probability, not a percentage)"
    inside = (probabilities > 0) & (probabilities < 1)
    inside |= may_be_zero & ((probabilities == 0) | (probabilities == 1))
    if len(probabilities) == 1 and not inside.all():
        raise ValueError(f"propensity must {requirement}; got {probabilities[~inside][0]}")
    require(inside, probabilities, "propensity", requirement)


def _with_placeholder(values: Array, ignored: Array | None, usual: float) -> Array:
    """Put the `usual` value in the rows that are `ignored`, so that they pass the checks."""
    return values if ignored is None or len(values) == 1 else np.where(ignored, usual, values.T).T


def _stated_arms(
    propensity: Any, arms: Arms, n: int, ignored: Array | None, may_be_zero: bool
) -> Randomization:
    probabilities = _with_placeholder(
        _probabilities(propensity, arms, n, ignored, may_be_zero), ignored, 1 / (arms.k + 1)
    )
    _require_probabilities(probabilities, may_be_zero)
    total = probabilities.sum(axis=1)
    near = np.abs(total - 1) <= _SUM_TOLERANCE * (arms.k + 1) / 2
    require(near, total, "propensity", "sum to 1 over the arms")
    mean = _once_if_same(probabilities[:, 1:] / total[:, None])
    return Randomization(mean, None, True)


def _stated_dose(propensity: Any, dose: Dose, n: int) -> Randomization:
    orders = 2 * dose.k
    distribution = propensity if hasattr(propensity, "moment") else None
    if distribution is not None:
        propensity = np.stack([distribution.moment(k + 1) for k in range(orders)], axis=-1)
    if np.shape(propensity) not in ((orders,), (1, orders), (n, orders)):
        raise ValueError(
            "for a dose, propensity must be a scipy distribution, or an array of shape "
            f"({n}, {orders}) that holds E(Z^k | x) for k = 1..{orders}; got shape "
            f"{np.shape(propensity)}"
        )
    raw = np.atleast_2d(as_finite(propensity, "propensity's moments"))
    mean, variance = dose.moments(_once_if_same(raw))
    spectrum = np.linalg.eigvalsh(variance)
    valid = (spectrum[:, -1] > 0) & (spectrum[:, 0] > -1e-6 * spectrum[:, -1])
    require(valid, spectrum[:, 0], "propensity", "give the dose's powers a positive variance")
    can_draw = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    source = DoseDistribution(distribution, n if len(raw) > 1 else None) if can_draw else None
    return Randomization(mean, variance, True, source)


def is_frozen(learner: Any) -> bool:
    """Whether it is scikit-learn's FrozenEstimator, which was fitted elsewhere."""
    return any(kind.__name__ == "FrozenEstimator" for kind in type(learner).__mro__)


def is_to_estimate(propensity: Any) -> bool:
    """Whether propensity scores are to be estimated: by "estimate", or by a classifier."""
    if isinstance(propensity, str):
        return propensity == "estimate"
    if is_frozen(propensity):
        return False
    if not (hasattr(propensity, "get_params") and hasattr(type(propensity), "fit")):
        if isinstance(propensity, type) and hasattr(propensity, "get_params"):
            raise TypeError(f"propensity is a class; pass an instance, {propensity.__name__}()")
        return False
    if not hasattr(propensity, "predict_proba"):
        raise TypeError(
            f"propensity is a {type(propensity).__name__} without predict_proba, so it gives no "
            "probabilities. Use a classifier that has it, or propensity='estimate'"
        )
    return True


def state_randomization(
    propensity: Any,
    basis: Basis,
    X: Any,
    n: int,
    ignored: Array | None = None,
    may_be_zero: bool = False,
) -> Randomization:
    """Read the user's `propensity`. For arms, the rows that are `ignored` may hold anything."""
    if is_frozen(propensity):
        propensity = dict(
            zip(propensity.classes_.tolist(), propensity.predict_proba(X).T, strict=True)
        )
    if callable(propensity) and not hasattr(propensity, "moment"):
        propensity = propensity(X)
    if isinstance(propensity, str):
        raise TypeError(
            f"propensity must hold propensity scores, not a name; got {propensity!r}. The only "
            "word that it takes is 'estimate'"
        )
    if isinstance(basis, Dose):
        return _stated_dose(propensity, basis, n)
    return _stated_arms(propensity, basis, n, ignored, may_be_zero)


def compare_with_stated(
    stated_moments: Randomization, columns: Array, usual: Array | None = None
) -> Array:
    """Return the (K, 2, 4) sums that compare stated propensity scores with the treatments given.

    For each of the (n, K) basis columns they are the count of rows, and the sums of the stated
    mean, of the column, and of the stated variance. They are taken over all rows, and then over
    those whose stated mean is above `usual` (K,), which by default is its average in these rows.
    """
    mean = np.broadcast_to(stated_moments.mean, columns.shape)
    variance = np.broadcast_to(np.einsum("naa->na", stated_moments.variance), columns.shape)
    sums = np.zeros((columns.shape[1], 2, 4))
    for k, (stated, *others) in enumerate(zip(mean.T, columns.T, variance.T, strict=True)):
        above = stated > (stated.mean() if usual is None else usual[k]) + 1e-9
        for total, rows in zip(sums[k], (slice(None), above), strict=True):
            total[:] = len(stated[rows]), *(each[rows].sum() for each in (stated, *others))
    return sums


def warn_if_implausible(sums: Array, basis: Basis) -> None:
    """Warn if the treatments contradict the stated propensity scores, by `compare_with_stated`."""
    for k in range(basis.k if isinstance(basis, Arms) else 1):
        places = zip(sums[k], ("", " where it is above its average"), strict=True)
        for (count, stated, observed, variance), where in places:
            if abs(observed - stated) <= IMPLAUSIBLE_Z * np.sqrt(variance):
                continue
            if isinstance(basis, Arms):
                what, unit = f"arm {basis.labels[k + 1]!r} a share", 1.0
            else:
                what, unit = "a mean dose", basis.scale / basis.mix[0, 0]
            warn(
                f"propensity gives {what} of {unit * stated / count:.3f}{where}, but the data show "
                f"{unit * observed / count:.3f}. Check it, or pass propensity=None",
                DataWarning,
            )
            return
