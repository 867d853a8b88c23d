"""The baseline characteristics by assigned arm: a trial's "Table 1"."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._document import Printable, Section, Table, number, percent
from sitr._typing import Array
from sitr.fitting._result import FitResult
from sitr.inference._arms import arm_labels
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import Column, plain
from sitr.trial.tables._dates import DATE
from sitr.trial.tables._encoding import Source
from sitr.trial.tables._outliers import is_beyond

_MISSING = "(missing)"


@dataclass(frozen=True)
class Characteristic:
    """One row: a number's mean, or the share that has a level. Arrays are (arms,)."""

    source: Source
    level: str | None
    n: Array  # the patients whose number is known, or who have the level
    mean: Array
    sd: Array | None = None  # None for a share

    @property
    def name(self) -> str:
        return self.source.name if self.level is None else f"{self.source.name}: {self.level}"

    def cells(self) -> Iterator[str]:
        like = None if self.sd is None else np.fmax.reduce(self.sd) / 3
        for arm, (n, mean) in enumerate(zip(self.n, self.mean, strict=True)):
            if np.isnan(mean):
                yield "-"
            elif self.sd is None:
                yield f"{n:,} ({percent(mean)})"
            else:
                days, is_date = " days" * bool(self.source.unit), self.source.unit == DATE
                shown = np.datetime64(round(mean), "D") if is_date else number(mean, like) + days
                yield f"{shown} ({number(self.sd[arm], like)}{days})"


@dataclass(frozen=True, repr=False, eq=False)
class BaselineTable(Printable):
    arms: list[Any]
    n: Array
    rows: list[Characteristic]
    is_dose: bool
    is_weighted: bool

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each covariate or level, and arm."""
        each = [(row, arm) for row in self.rows for arm in range(len(self.arms))]
        return {
            "covariate": [row.source.name for row, _ in each],
            "level": [row.level for row, _ in each],
            "arm": self.arms * len(self.rows),
            "n": [int(row.n[arm]) for row, arm in each],
            "mean": [float(row.mean[arm]) for row, arm in each],
            "sd": [np.nan if row.sd is None else float(row.sd[arm]) for row, arm in each],
        }

    def _sections(self) -> Sequence[Section]:
        rows = [["patients", *(f"{n:,}" for n in self.n)]]
        rows += [[row.name, *row.cells()] for row in self.rows]
        context = "Figures are mean (SD) or n (%), among those whose value is known."
        if any(row.level == _MISSING for row in self.rows):
            context += " The share that is missing is of the whole arm."
        context += " All but the counts use the sampling weights." * self.is_weighted
        table = Table(["dose" if self.is_dose else "arm", *map(str, self.arms)], rows)
        return [Section("Baseline characteristics", [context, table])]


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.nan)


def _characteristics(source: Source, column: Column, trial: Trial) -> Iterator[Characteristic]:
    """An outlier that the fit treats as missing is missing here too."""
    arms, values, missing = trial.k + 1, column.values, column.missing
    if source.limits is not None:
        missing = missing | is_beyond(values, source.limits)
    known = ~missing if missing.any() else slice(None)
    arm, w, values = trial.arm[known].astype(np.intp), trial.design.w[known], values[known]
    n, size = np.bincount(arm, minlength=arms), np.bincount(arm, w, arms)
    if column.levels is not None:
        cell, shape = values.astype(np.intp) * arms + arm, (len(column.levels), arms)
        counts, totals = (np.bincount(cell, by, np.prod(shape)).reshape(shape) for by in (None, w))
        for level, count, total in zip(column.levels, counts, totals, strict=True):
            if count.any():
                yield Characteristic(source, str(plain(level)), count, _ratio(total, size))
    elif len(values) and ((ones := values == 1) | (values == 0)).all():
        share = _ratio(np.bincount(arm, w * ones, arms), size)
        said = "True" if values.dtype == bool else "1"
        yield Characteristic(source, said, np.bincount(arm[ones], minlength=arms), share)
    elif len(values):
        shifted = values - values[0]  # so that a constant's SD is exactly 0
        mean = _ratio(np.bincount(arm, w * shifted, arms), size)
        squares = np.bincount(arm, w * (shifted - mean[arm]) ** 2, arms)
        # The divisor is n - 1, or its counterpart under weights.
        variance = _ratio(squares * size, (size**2 - np.bincount(arm, w * w, arms)) * (n > 1))
        yield Characteristic(source, None, n, mean + values[0], np.sqrt(variance))
    if missing.any():
        count, total = (np.bincount(trial.arm, by, arms) for by in (None, trial.design.w))
        yield Characteristic(source, _MISSING, count - n, (1 - size / total) * (count > n))


def baseline_table(fitted: FitResult) -> BaselineTable:
    covariates, trial = fitted.study.covariates, fitted.held
    rows = [
        row
        for source in covariates.encoding.sources
        for row in _characteristics(source, covariates.named(source.name, "X"), trial)
    ]
    is_weighted = trial.design.weights is not None
    return BaselineTable(
        arm_labels(fitted), np.bincount(trial.arm), rows, trial.is_dose, is_weighted
    )
