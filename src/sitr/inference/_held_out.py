"""Inference from out-of-fold predictions: heterogeneity, the rule's value, and calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, Table, interval, number, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._summary import comparisons
from sitr.selection._value import Value
from sitr.trial._design import Estimate
from sitr.trial._trial import row_dot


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


def heterogeneity_test(model: EffectEstimator) -> HeterogeneityResult:
    """Test that the effect is the same for every patient.

    The index is not identified under that hypothesis, so no part of the test estimates it on the
    rows that judge it. It joins four parts: the strongest linear interaction, all of them together,
    the strongest bend in one covariate, and the out-of-fold calibration of the flexible index.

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
    test = fitted_state(model).test
    return HeterogeneityResult(test.pvalue, dict(test.parts))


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
    _value: Value

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `estimate`."""
        low, high = self._value.rule.limits(check_level(level))
        return float(low[0]), float(high[0])

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`, allowing for doubt of which single is best."""
        return self._value.gain_limits(check_level(level))

    def _sections(self) -> Sequence[Section]:
        rows = [
            [name, number(value, se), interval(*limits, se)]
            for name, value, se, limits in (
                ("mean outcome under the rule", self.estimate, self.se, self.conf_int()),
                ("gain over best single", self.gain, self.gain_se, self.gain_conf_int()),
            )
        ]
        return [Section("Policy value", [Table(["", "estimate", "95% interval"], rows)])]


def policy_value(model: EffectEstimator) -> PolicyValue:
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
    value = fitted.value
    estimate, se = float(value.rule.value[0]), float(value.rule.se[0])
    gain, gain_se = float(value.gains.value[value.best]), float(value.gains.se[value.best])
    return PolicyValue(estimate, se, estimate - fitted.sign * gain, gain, gain_se, value)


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
    _means: list[list[Estimate | None]]  # of all comparisons, in each comparison's groups

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `observed`."""
        level, limits = check_level(level), np.full((2, *self.n.shape), np.nan)
        for g, j in np.argwhere(self.n):
            if (mean := self._means[j][g]) is not None:
                limits[:, g, j] = np.array(mean.limits(level))[:, j]
        return limits[0], limits[1]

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


def _quantile_groups(predicted: Array, fold: Array, count: int) -> Array:
    """Rank within folds, so that a fold's average cannot decide a group. Ties stay together."""
    group = np.empty(len(fold), int)
    for rows in (fold == k for k in np.unique(fold)):
        group[rows] = (rankdata(predicted[rows]) - 0.5) * count // rows.sum()
    return group


def calibration_table(model: EffectEstimator, n_groups: int = 5) -> CalibrationTable:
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
    variation, means, ratios = held_out.likeliest(), [], fitted.prepared.ratios
    for j, contrast in enumerate(contrasts):
        group = _quantile_groups(variation @ contrast, held_out.plan.fold, count)
        n[:, j], effect = np.bincount(group, minlength=count), fitted.scores.effect @ contrast
        means.append([fitted.mean_effect(group == g) if n[g, j] else None for g in range(count)])
        for g, mean in enumerate(means[-1]):
            if mean is None:
                continue
            observed[g, j], se[g, j], weights = (
                mean.value[j],
                mean.se[j],
                trial.design.w * (group == g),
            )
            predicted[g, j] = fitted.policy.bounded(np.average(effect, weights=weights))
            if ratios is not None:
                control = ratios.mean - row_dot(trial.design.chances.mean, fitted.scores.effect)
                predicted[g, j] = 1 + predicted[g, j] / np.average(control, weights=weights)
    return CalibrationTable(comparisons(fitted), n, predicted, observed, se, means)
