"""Inference from out-of-fold predictions: heterogeneity, and the rule's value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sitr._checks import check_level
from sitr._document import Printable, Section, Table, interval, number, pvalue
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._value import Value
from sitr.trial.design._estimate import Estimate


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

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe of one row."""
        return {"pvalue": [self.pvalue]}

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


class _Plain(NamedTuple):
    """What an estimate's limits need, without arrays, so that a result can be hashed or JSON."""

    value: tuple[float, ...]
    variance: tuple[float, ...]
    freedom: tuple[float, ...]
    possible: tuple[float, float]

    @classmethod
    def of(cls, estimate: Estimate) -> "_Plain":
        each = estimate.value, np.diag(estimate.covariance), estimate.freedom
        value, variance, freedom = (tuple(np.ravel(array).tolist()) for array in each)
        return cls(
            value, variance, freedom, (float(estimate.possible[0]), float(estimate.possible[1]))
        )

    def as_estimate(self) -> Estimate:
        return Estimate(
            np.array(self.value), np.diag(self.variance), np.array(self.freedom), self.possible
        )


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
    _parts: tuple[_Plain, _Plain]

    @property
    def _value(self) -> Value:
        return Value(*(part.as_estimate() for part in self._parts))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `estimate`."""
        low, high = self._value.rule.limits(check_level(level))
        return float(low[0]), float(high[0])

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`, allowing for doubt of which single is best."""
        return self._value.gain_limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for the value and one for the gain."""
        lower, upper = zip(self.conf_int(), self.gain_conf_int(), strict=True)
        return {
            "measure": ["mean outcome under the rule", "gain over best single"],
            "estimate": [self.estimate, self.gain],
            "se": [self.se, self.gain_se],
            "lower": list(lower),
            "upper": list(upper),
        }

    def _table(self) -> Table:
        figures = zip(*self.to_dict().values(), strict=True)
        rows = [[name, number(v, se), interval(a, b, se)] for name, v, se, a, b in figures]
        return Table(["", "estimate", "95% interval"], rows)

    def _sections(self) -> Sequence[Section]:
        return [Section("Policy value", [self._table()])]


def value_figures(
    value: Value, sign: int
) -> tuple[float, float, float, float, float, tuple[_Plain, _Plain]]:
    """Return the fields of a `PolicyValue`."""
    estimate, se = float(value.rule.value[0]), float(value.rule.se[0])
    parts = _Plain.of(value.rule), _Plain.of(value.gains)
    return estimate, se, estimate - sign * value.gain, value.gain, value.gain_se, parts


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
    return PolicyValue(*value_figures(fitted.value, fitted.sign))
