"""Inference from out-of-fold predictions: heterogeneity, the rule's value, and calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, Table, number, pvalue
from sitr._typing import Array
from sitr.estimators._effect import SingleIndexEffect, fitted_state
from sitr.estimators._summary import comparisons
from sitr.fitting._average import mean_of
from sitr.fitting._intervals import degrees_of_freedom, multiplier
from sitr.fitting._policy import quantile_groups


@dataclass(frozen=True, repr=False)
class HeterogeneityResult(Printable):
    """The outcome of `heterogeneity_test`.

    Attributes
    ----------
    pvalue : float
        For the hypothesis that the effect is the same for everyone.
    """

    pvalue: float
    _parts: dict[str, float]

    def _sections(self) -> Sequence[Section]:
        parts = "; ".join(f"{name} {pvalue(value)}" for name, value in self._parts.items())
        lines = [
            f"The same effect for everyone: {pvalue(self.pvalue)}.",
            f"Its parts, unadjusted: {parts}.",
        ]
        return [Section("Heterogeneity test", lines)]


def heterogeneity_test(model: SingleIndexEffect) -> HeterogeneityResult:
    """Test that the effect is the same for every patient.

    The index is not identified under that hypothesis, so no part of the test estimates it on the
    rows that judge it. The level is shared among the strongest single interaction, all linear
    interactions together, and the out-of-fold calibration of the flexible index.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("u_shaped", 1000, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(
    ...     trial.X, trial.y, trial.treatment, propensity=trial.propensity
    ... )
    >>> sitr.heterogeneity_test(model).pvalue < 0.001
    True
    """
    evidence = fitted_state(model).evidence
    return HeterogeneityResult(evidence.pvalue, dict(evidence.pvalues))


@dataclass(frozen=True, repr=False)
class PolicyValue(Printable):
    """The outcome of `policy_value`, in the outcome's own units.

    Attributes
    ----------
    estimate, se : float
        The mean outcome under the rule.
    best_single : float
        The mean outcome if everyone has the best single treatment.
    gain, gain_se : float
        The rule's improvement on that. Positive is better, whichever way the outcome runs.
    """

    estimate: float
    se: float
    best_single: float
    gain: float
    gain_se: float
    _df: float

    def _interval(self, estimate: float, se: float, level: float) -> tuple[float, float]:
        margin = multiplier(self._df, check_level(level)) * se
        return estimate - margin, estimate + margin

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `estimate`."""
        return self._interval(self.estimate, self.se, level)

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`."""
        return self._interval(self.gain, self.gain_se, level)

    def _sections(self) -> Sequence[Section]:
        rows = [
            [
                name,
                number(value, se),
                " to ".join(number(v, se) for v in self._interval(value, se, 0.95)),
            ]
            for name, value, se in (
                ("mean outcome under the rule", self.estimate, self.se),
                ("gain over best single", self.gain, self.gain_se),
            )
        ]
        return [Section("Policy value", [Table(["", "estimate", "95% interval"], rows)])]


def policy_value(model: SingleIndexEffect) -> PolicyValue:
    """Estimate the mean outcome under the fitted rule, out of sample and doubly robustly.

    Each fold is treated by the rule that the other folds choose.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.policy_value(model).gain_conf_int()[0] > 0
    True
    """
    fitted = fitted_state(model)
    value, single, gain = fitted.value.estimate.tolist()
    se, _, gain_se = np.sqrt(np.diag(fitted.value.covariance)).tolist()
    return PolicyValue(value, se, single, gain, gain_se, degrees_of_freedom(fitted.trial))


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
    _df: float

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `observed`."""
        margin = multiplier(self._df, check_level(level)) * self.se
        return self.observed - margin, self.observed + margin

    def _sections(self) -> Sequence[Section]:
        header = ["group", "patients", "predicted", "observed", "95% interval"]
        figures = np.stack([self.predicted, self.observed, *self.conf_int()], axis=2)
        sections = []
        for j, name in enumerate(self.comparisons):
            rows = []
            for g in np.flatnonzero(self.n[:, j]):
                predicted, observed, low, high = (number(v, self.se[g, j]) for v in figures[g, j])
                rows.append(
                    [str(g + 1), f"{self.n[g, j]:,}", predicted, observed, f"{low} to {high}"]
                )
            sections.append(Section(f"Effect by predicted group: {name}", [Table(header, rows)]))
        return sections


def calibration_table(model: SingleIndexEffect, n_groups: int = 5) -> CalibrationTable:
    """Group patients by quantile of their out-of-fold predicted effect, and estimate each group's.

    Where a constant effect won, the groups are those of the best index that lost.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> np.sign(sitr.calibration_table(model, 2).observed[:, 0])
    array([-1.,  1.])
    """
    fitted, count = fitted_state(model), check_count(n_groups, "n_groups", 2)
    trial, held_out, contrasts = fitted.trial, fitted.held_out, fitted.study.basis.contrasts()[1]
    if count > max(5, trial.n // 10):
        raise ValueError(
            f"n_groups is {count}, which leaves under 10 of {trial.n} patients in each"
        )
    n = np.zeros((count, len(contrasts)), int)
    predicted, observed, se = np.full((3, *n.shape), np.nan)
    for j, contrast in enumerate(contrasts):
        group = quantile_groups(held_out.variation @ contrast, held_out.fits.fold, count)
        both = np.column_stack([held_out.effect @ contrast, held_out.scores @ contrast])
        n[:, j] = np.bincount(group, minlength=count)
        for g in np.flatnonzero(n[:, j]):
            mean = mean_of(trial, both, group == g)
            (predicted[g, j], observed[g, j]), se[g, j] = (
                mean.estimate,
                np.sqrt(mean.covariance[1, 1]),
            )
    return CalibrationTable(
        comparisons(fitted), n, predicted, observed, se, degrees_of_freedom(trial)
    )
