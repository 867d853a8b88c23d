"""Predicted against observed effects, in groups by the prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import row_dot
from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, Table, number
from sitr._typing import Array
from sitr.estimators._access import rows_state
from sitr.estimators._estimator import EffectEstimator
from sitr.fitting._evaluation import Evaluation
from sitr.inference._subgroups import group_effects
from sitr.rows._by_row import ByRow
from sitr.rows._groups import Subgroups
from sitr.trial._groups import quantile_groups
from sitr.trial.design._estimate import Estimate

QUINTILES = 5


@dataclass(frozen=True, repr=False, eq=False)
class CalibrationTable(Printable):
    """The outcome of `calibration_table`. Arrays are (groups, comparisons), lowest group first.

    Attributes
    ----------
    comparisons : list of str
    n : array
        Patients. Tied predictions stay together, so a group may be empty; its figures are NaN.
    predicted : array
        The mean out-of-fold prediction.
    observed, se : arrays
        The doubly robust estimate of the group's effect, and its standard error.
    """

    comparisons: list[str]
    n: Array
    predicted: Array
    observed: Array
    se: Array
    _means: list[Estimate]  # of each comparison, in those of its groups that are not empty

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `observed`."""
        level, limits = check_level(level), np.full((2, *self.n.shape), np.nan)
        for j, mean in enumerate(self._means):
            limits[:, self.n[:, j] > 0, j] = mean.limits(level)
        return limits[0], limits[1]

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each group that has patients."""
        names = ("n", "predicted", "observed", "se", "lower", "upper")
        figures = (self.n, self.predicted, self.observed, self.se, *self.conf_int())
        j, g = np.nonzero(self.n.T)
        columns = {name: values[g, j].tolist() for name, values in zip(names, figures, strict=True)}
        return {
            "comparison": [self.comparisons[at] for at in j],
            "group": (g + 1).tolist(),
            **columns,
        }

    def _sections(self) -> Sequence[Section]:
        header = ["group", "patients", "predicted", "observed", "95% CI"]
        figures = np.stack([self.predicted, self.observed, *self.conf_int()], axis=2)
        sections = []
        for j, name in enumerate(self.comparisons):
            rows = []
            for g in np.flatnonzero(self.n[:, j]):
                predicted, observed, low, high = (number(v, self.se[g, j]) for v in figures[g, j])
                rows.append(
                    [str(g + 1), f"{self.n[g, j]:,}", predicted, observed, f"{low} to {high}"]
                )
            what = "Compliers' effect" if self._means[j].parts else "Effect"
            sections.append(Section(f"{what} by predicted group: {name}", [Table(header, rows)]))
        return sections


def calibrate(evaluation: Evaluation, count: int) -> CalibrationTable:
    basis, effect = evaluation.basis, evaluation.scores.predictions.held
    contrasts, variation, means = basis.contrasts()[1], evaluation.variation().held, []
    n = np.zeros((count, len(contrasts)), int)
    predicted, observed, se = np.full((3, *n.shape), np.nan)
    for j, contrast in enumerate(contrasts):
        group = quantile_groups(row_dot(variation, contrast), evaluation.folds(), count)
        n[:, j] = np.bincount(group, minlength=count)
        group = ((present := n[:, j] > 0).cumsum() - 1)[group]
        groups = Subgroups(
            "the predicted effect",
            [f"group {g + 1}" for g in np.flatnonzero(present)],
            ByRow(group),
        )
        asked = replace(evaluation.usual, weights=evaluation.usual.weights[[j]])
        means.append(group_effects(evaluation, groups, asked)[0])
        observed[present, j], se[present, j] = means[j].value, means[j].se
        predicted[present, j] = evaluation.score.predicted_average(
            effect, contrast, group, evaluation.bound
        )
    return CalibrationTable(basis.comparisons(), n, predicted, observed, se, means)


def calibration_table(model: EffectEstimator, n_groups: int = QUINTILES) -> CalibrationTable:
    """Group patients by quantile of their out-of-fold predicted effect, and estimate each group's.

    If the fitted effect is constant, the groups come from the best index that was not selected.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> np.sign(sitr.calibration_table(model, 2).observed[:, 0])
    array([-1.,  1.])
    """
    fitted, count = rows_state(model, "calibration_table"), check_count(n_groups, "n_groups", 2)
    if count > max(QUINTILES, (n := fitted.held.n) // 10):
        raise ValueError(f"n_groups is {count}, which leaves under 10 of {n} patients in each")
    with fitted.running():
        return calibrate(fitted.evaluation, count)
