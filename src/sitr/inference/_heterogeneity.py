"""The test that the effect is the same for everyone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sitr._document import Printable, Section, pvalue
from sitr.estimators._estimator import EffectEstimator, fitted_state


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

    The index is not identified under that hypothesis, so it is never estimated and tested on the
    same rows. The p-value combines four tests: of the largest linear interaction with treatment, of
    the sum of those interactions, of the largest nonlinear interaction in one covariate, and of the
    out-of-fold calibration of the single-index curve.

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
