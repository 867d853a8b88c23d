"""Standardising the encoded covariates, and setting aside those that add nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._blocks import row_blocks
from sitr._document import listed
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._trial import empty_covariates
from sitr.trial.tables._columns import Column
from sitr.trial.tables._encoding import Encoding, read_as
from sitr.trial.tables._learn_encoding import learn_encoding, remark_on
from sitr.trial.tables._outliers import Outliers, Range
from sitr.trial.tables._tables import NO_COVARIATES, Table

_EXPLAINED = 1e-9  # A column with less of its variance left than this is a copy of others.
_ROUNDING = 1e-13  # A standard deviation this small beside the mean is rounding error.
_DIGITS = 13  # of a value, that survive being standardised


@dataclass(frozen=True)
class Covariates:
    encoding: Encoding
    x: Array  # (n, p), weighted mean 0 and variance 1
    centre: Array  # (p,)
    scale: Array  # (p,)
    correlation: Array  # (p, p)
    set_aside: dict[str, str]  # the reason, by the encoded column's name
    imputed: dict[str, int]  # the number of missing values, by the user's column
    whole: dict[int, Column]  # by position: the user's columns that cannot be recovered from x
    gaps: dict[int, Array]  # by position: marks of the missing rows, for columns that have any
    flags: set[int]  # the positions of Boolean columns
    # each numeric column's range, if x is only a sample
    ends: tuple[Array | None, ...] | None = None

    def _restored(self, source: int, pick: Callable[[Array], Array]) -> Array:
        j = [feature.source for feature in self.encoding.features].index(source)
        values = pick(self.x[:, j]) * self.scale[j]
        values += self.centre[j]
        digits = _DIGITS - int(np.ceil(np.log10(abs(self.centre[j]) + self.scale[j])))
        return np.round(values, digits, out=values)

    def _extremes(self, source: int) -> Array | None:
        if source not in self.whole:
            return self._restored(source, lambda x: np.array([x.min(), x.max()]))
        return self.whole[source].values if self.whole[source].levels is None else None

    def column(self, source: int) -> Column:
        """Return one of the user's columns. Numbers are right to 13 digits of their usual size."""
        if source in self.whole:
            column, described = self.whole[source], self.encoding.sources[source]
            if described.is_pooled:
                return Column(read_as(column, described), described.levels)
            return column if column.levels == described.levels else Column(*column.coded())
        values = self._restored(source, lambda x: x)
        if source in self.gaps:
            values[self.gaps[source]] = np.nan
        return Column(np.add(values, 0.0, out=values))

    def position(self, name: str, argument: str) -> int:
        names = [source.name for source in self.encoding.sources]
        if self.encoding.or_position and name not in names:
            names = [f"x{j}" if name == f"x{j}" else given for j, given in enumerate(names)]
        if name not in names:
            raise ValueError(
                f"{argument} is {name!r}, which is not among the covariates: {listed(names)}. "
                "For any other column, pass its values"
            )
        return names.index(name)

    def as_given(self, source: int) -> Column:
        """As `column`, but with Booleans, dates and durations restored, and no level pooled."""
        described = self.encoding.sources[source]
        return (
            self.whole[source]
            if described.is_pooled
            else replace(self.named(described.name, "X"), unit=described.unit)
        )

    def named(self, name: str, argument: str) -> Column:
        column = self.column(source := self.position(name, argument))
        return Column(column.values.astype(bool)) if source in self.flags else column

    @property
    def are_absent(self) -> bool:
        return self.encoding.names == [NO_COVARIATES]

    def require_some(self, question: str) -> None:
        if self.are_absent:
            raise ValueError(f"{question} needs covariates, and the model was fitted without any")

    @cached_property
    def ranges(self) -> tuple[Range | None, ...]:
        """Each numeric column's range, rounded outward so as not to disclose a patient's value."""
        numbers = self.ends or map(self._extremes, range(len(self.encoding.sources)))
        return tuple(None if values is None else _rough_range(values) for values in numbers)


def _rough_range(values: Array) -> Range | None:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low):
        return None
    digits = 1 - int(np.floor(np.log10(high - low or abs(high) or 1)))
    ends = np.floor(low * 10.0**digits), np.ceil(high * 10.0**digits)
    low, high = (round(float(end) / 10.0**digits, digits) for end in ends)
    return low, high


def _not_in(encoding: Encoding, table: Table) -> dict[int, Column]:
    """Copy, compactly, the columns that x cannot give back: text, set aside, or with outliers."""
    numbers = {f.source for f in encoding.features if f.kind == "number"} - set(encoding.limits)
    columns = {}
    for j in set(range(len(table.columns))) - numbers:
        column = table.columns[j]
        kind = float if column.levels is None else np.min_scalar_type(-1 - len(column.levels))
        columns[j] = replace(column, values=column.values.astype(kind))
    return columns


def weighted_products(a: Array, b: Array, weights: Array | None) -> Array:
    """Return the mean of a b' over rows, for weights of mean 1."""
    return (a.T if weights is None else a.T * weights) @ b / len(a)


def _redundant(correlation: Array, names: list[str], n: int) -> dict[int, str]:
    """Find the columns that earlier ones determine."""
    p = len(names)
    factor, found = np.zeros((p, p)), {}
    for j in range(p):
        twin = int(np.argmax(np.abs(correlation[j, :j]))) if j else 0
        left = correlation[:, j] - factor[:, :j] @ factor[j, :j]
        if j and abs(correlation[j, twin]) > 1 - _EXPLAINED / 2:
            found[j] = f"duplicates {names[twin]!r}"
        elif j - len(found) >= n - 2:
            continue  # With no rows to spare, any column is a combination of the others.
        elif left[j] < _EXPLAINED:
            found[j] = "is a combination of earlier columns"
        else:
            factor[:, j] = left / np.sqrt(left[j])
    return found


def keep_independent(
    encoding: Encoding, centre: Array, covariance: Array, n: int, remark: bool
) -> tuple[Array, Array, Array, dict[str, str]]:
    """Return the encoded columns to keep, their scales and correlation, and why the others go."""
    names, scale = encoding.names, np.sqrt(np.maximum(np.diag(covariance), 0))
    if names == [NO_COVARIATES]:
        return np.zeros(1, int), np.ones(1), np.eye(1), {}
    if remark:
        remark_on(encoding)
    if not np.isfinite(scale).all():
        raise ValueError(f"column {names[np.argmin(np.isfinite(scale))]!r} is too large to square")
    is_constant = scale <= _ROUNDING * np.abs(centre)
    set_aside = {names[j]: "is constant" for j in np.flatnonzero(is_constant)}
    kept = np.flatnonzero(~is_constant)
    correlation = covariance[np.ix_(kept, kept)] / np.outer(scale[kept], scale[kept])
    redundant = _redundant(correlation, [names[j] for j in kept], n)
    set_aside |= {names[kept[j]]: reason for j, reason in redundant.items()}
    independent = [j for j in range(len(kept)) if j not in redundant]
    kept, correlation = kept[independent], correlation[np.ix_(independent, independent)]
    if len(kept) == 0:
        sources = [source.name for source in encoding.sources]
        raise ValueError(f"every covariate in X is constant: {', '.join(sources[:10])}")
    if set_aside and remark:
        reasons = "; ".join(f"{name!r} {reason}" for name, reason in set_aside.items())
        warn(f"covariates set aside: {reasons}", DataWarning)
    return kept, scale[kept], correlation, set_aside


def prepare_covariates(
    table: Table, weights: Array | None, outliers: Mapping[int, Outliers], remark: bool = True
) -> Covariates:
    """Encode and standardise a table. `outliers` are the values to treat as missing."""
    encoding = learn_encoding(table).without(outliers)
    encoded = encoding.encode(table)
    n = len(encoded)
    centre = (np.ones(n) if weights is None else weights) @ encoded / n
    x = empty_covariates(*encoded.shape)
    for rows in row_blocks(*x.shape):
        np.subtract(encoded[rows].T, centre[:, None], out=x[rows].T)
    del encoded
    drift = (np.ones(n) if weights is None else weights) @ x / n  # the first mean's rounding error
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = weighted_products(x, x, weights) - np.outer(drift, drift)
    kept, scale, correlation, set_aside = keep_independent(encoding, centre, covariance, n, remark)
    if set_aside:
        x, every = empty_covariates(n, len(kept)), x
        for j, column in enumerate(kept):
            x[:, j] = every[:, column]
    x /= scale
    gaps = {
        f.source: table.columns[f.source].missing for f in encoding.features if f.kind == "missing"
    }
    imputed = {table.names[j]: int(missing.sum()) for j, missing in gaps.items() if missing.any()}
    encoding, centre = encoding.keep(kept), centre[kept]
    whole = _not_in(encoding, table)
    return Covariates(
        encoding, x, centre, scale, correlation, set_aside, imputed, whole, gaps, table.flags
    )


def treatment_products(x: Array, basis: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the covariance of the (n, K) basis columns, and their covariance with x."""
    centred = basis - np.average(basis, axis=0, weights=weights)
    return weighted_products(centred, centred, weights), weighted_products(centred, x, weights)


def refuse_restated_treatment(covariates: Covariates, covariance: Array, cross: Array) -> None:
    """Refuse covariates that the treatment determines, or that determine it."""
    n, p = covariates.x.shape
    from_treatment = (cross * np.linalg.solve(covariance, cross)).sum(axis=0)
    culprit = int(np.argmax(from_treatment))
    if from_treatment[culprit] < 1 - _EXPLAINED:
        if n < 2 * p:
            return
        slopes = np.linalg.solve(covariates.correlation, cross.T)
        explained = (cross.T * slopes).sum(axis=0) / np.diag(covariance)
        if explained.max() < 1 - _EXPLAINED:
            return
        culprit = int(np.argmax(np.abs(slopes[:, np.argmax(explained)])))
    encoding = covariates.encoding
    name = encoding.sources[encoding.features[culprit].source].name
    raise ValueError(
        f"covariate {name!r} restates the treatment. Leave it out: X may hold only what was known "
        "before randomization"
    )
