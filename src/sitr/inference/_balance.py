"""The covariates' balance between the arms, before and after weighting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._blocks import row_blocks
from sitr._document import Printable, Section, Table, pvalue
from sitr._typing import Array
from sitr.estimators._design_checks import covariate_names
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.inference._comparisons import check_population
from sitr.nuisance._loadings import inverse_weights
from sitr.nuisance._population import weighted_toward
from sitr.rows._future import gather
from sitr.trial._trial import Trial


@dataclass(frozen=True, repr=False, eq=False)
class BalanceTable(Printable):
    """The outcome of `balance_table`.

    Attributes
    ----------
    rows, comparisons : list of str
        The covariates, with a row for each level of text; and each arm against the control.
    smd, weighted_smd : (rows, comparisons) arrays
        Standardised mean differences: unweighted, and under inverse-probability weights.
    pvalue : float
        For the hypothesis that the arms differ no more than their propensity scores allow.
    """

    rows: list[str]
    comparisons: list[str]
    smd: Array
    weighted_smd: Array
    pvalue: float

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each covariate and comparison."""
        return {
            "covariate": [row for row in self.rows for _ in self.comparisons],
            "comparison": self.comparisons * len(self.rows),
            "smd": self.smd.ravel().tolist(),
            "weighted_smd": self.weighted_smd.ravel().tolist(),
        }

    def _sections(self) -> Sequence[Section]:
        figures = np.stack([self.smd, self.weighted_smd], axis=2).round(2) + 0.0
        tables = [
            Table(
                [name, "unweighted", "weighted"],
                [
                    [row, f"{a:.2f}", f"{b:.2f}"]
                    for row, (a, b) in zip(self.rows, smds, strict=True)
                ],
            )
            for name, smds in zip(self.comparisons, figures.swapaxes(0, 1), strict=True)
        ]
        context = "Standardised mean differences. Under 0.1 is the usual mark of good balance."
        test = f"Test that the arms were assigned by the propensity score: {pvalue(self.pvalue)}."
        return [Section("Balance of the covariates", [context, *tables, test])]


def _equations(block: Trial, weighted: bool) -> Array:
    """Return estimating equations for the arms' covariate means: instruments times (1, T, x)."""
    propensity = block.design.propensity.mean
    instruments = regressors = np.c_[np.ones(block.n), block.centred + propensity]
    if weighted:
        loading = inverse_weights(block.design, block.centred)
        instruments = np.c_[1 - np.sum(loading * propensity, axis=1), loading]
    instruments = instruments.T * block.design.w
    return np.hstack([instruments @ regressors, block.one_hot.expand(instruments @ block.x)])


def _moments(block: Trial) -> Array:
    def moments(at: slice) -> Array:
        x = block.one_hot.expand(block.x[at])
        w = (block.arm[at] == np.arange(block.k + 1)[:, None]) * block.design.w[at]
        return np.array([np.outer(w.sum(axis=1), np.ones(x.shape[1])), w @ x, w @ (x * x)])

    return np.sum([moments(at) for at in row_blocks(block.n, block.p)], axis=0)


def balance_table(model: EffectEstimator, *, population: str = "all") -> BalanceTable:
    """Compare the arms' covariates, unweighted and under inverse-probability weights.

    Each difference is divided by the root of the arms' mean variance, before weighting. The p-value
    is that of the largest imbalance, adjusted for multiplicity. With an estimated propensity score
    it is conservative, since that score was fitted to balance the covariates.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    population : {"all", "treated", "overlap"}
        The target population of the weights, as for `average_effect`.

    Examples
    --------
    >>> import sitr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 2))
    >>> z = X[:, 0] + rng.logistic(size=2000) * 2 > 0
    >>> y = X[:, 0] + z + rng.normal(size=2000)
    >>> table = sitr.balance_table(sitr.SingleIndexEffect().fit(X, y, z, propensity="estimate"))
    >>> print(table.smd[0] > 0.3, abs(table.weighted_smd[0]) < 0.1)
    [ True] [ True]
    """
    fitted = fitted_state(model)
    fitted.study.covariates.require_some("balance_table")
    check_population(population, basis := fitted.study.basis)
    with fitted.running():
        rows, count = fitted.rows, basis.k + 1
        each = (
            weighted_toward(rows, population).reduce(_equations, True),
            rows.reduce(_equations, False),
            rows.reduce(_moments),
        )
        *equations, (size, total, squares) = gather(*each).result()
    present = size[:, 0] > 0
    variance = np.mean(squares[present] / size[present] - (total[present] / size[present]) ** 2, 0)
    weighted, plain = (
        (basis.contrasts()[1] @ np.linalg.lstsq(e[:, :count], e[:, count:], None)[0][1:]).T
        / np.sqrt(variance + TINY)[:, None]
        for e in equations
    )
    names, test = covariate_names(fitted.study), float(fitted.balance.pvalues.min())
    return BalanceTable(names, basis.comparisons(), plain, weighted, test)
