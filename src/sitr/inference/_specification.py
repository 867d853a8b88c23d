"""The specification test: whether the fitted form of the effect is adequate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sitr._document import Printable, Section, listed, pvalue
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._summary import misfit


@dataclass(frozen=True, repr=False)
class SpecificationResult(Printable):
    """The outcome of `specification_test`.

    Attributes
    ----------
    pvalue : float
        For the hypothesis that the effect has the fitted form, or is a constant.
    missed : list of str
        The covariates in which the fit misses something, the worst first. It is empty unless the
        test rejects at 5%.
    """

    pvalue: float
    missed: list[str]
    _form: str
    _remedy: str

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe of one row."""
        return {"pvalue": [self.pvalue], "missed": [list(self.missed)]}

    def _sections(self) -> Sequence[Section]:
        test = f"({pvalue(self.pvalue)})"
        lines = [f"No evidence that {self._form} misses anything {test}."]
        if self.missed:
            finding = (
                f"{self._form.capitalize()} misses part of the effect, in {listed(self.missed)}"
            )
            lines = [f"{finding} {test}. {self._remedy}."]
        return [Section("Specification test", lines)]


def specification_test(model: EffectEstimator) -> SpecificationResult:
    """Test that the model's form, one index or its terms, is enough to describe the effect.

    It is a score test of the fit's residuals against further interactions with treatment: linear
    terms, nonlinear terms, steps and products of covariates, beyond what a better curve or
    direction would explain. It cannot detect three covariates that act only together.

    Examples
    --------
    >>> import numpy as np, sitr
    >>> rng = np.random.default_rng(0)
    >>> X, z = rng.normal(size=(2000, 4)), rng.integers(2, size=2000)
    >>> y = z * (X[:, 0] + np.abs(X[:, 2])) + rng.normal(size=2000)
    >>> test = sitr.specification_test(sitr.SingleIndexEffect().fit(X, y, z))
    >>> test.pvalue < 0.001, test.missed[0]
    (True, 'x2')
    """
    fitted = fitted_state(model)
    form = "the fit" if fitted.by_terms else "one index"
    return SpecificationResult(fitted.specification_pvalue, fitted.missed, form, misfit(fitted)[2])
