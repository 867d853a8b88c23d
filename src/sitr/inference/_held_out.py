"""Inference from out-of-fold predictions: heterogeneity, and the rule's value."""

from collections.abc import Sequence
from dataclasses import dataclass

from sitr._checks import check_level
from sitr._document import Printable, Section, Table, interval, number, pvalue
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.selection._value import Value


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
    return PolicyValue(
        estimate, se, estimate - fitted.sign * value.gain, value.gain, value.gain_se, value
    )
