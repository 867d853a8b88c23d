"""The best linear projection of the effect on some covariates (Semenova and Chernozhukov)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._blocks import row_blocks
from sitr._checks import check_level
from sitr._document import Printable, Section, Table, interval, number, plain_pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.nuisance._aipw import BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.trial._trial import Trial
from sitr.trial.design._design import leverage_factor
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import Positions
from sitr.trial.tables._covariates import prepare_covariates
from sitr.trial.tables._tables import read_table


@dataclass(frozen=True, repr=False, eq=False)
class LinearProjection(Printable):
    """The outcome of `linear_projection`.

    Attributes
    ----------
    rows, comparisons : list of str
        The intercept, and then the covariates, with a row for each level of text but the first.
    estimate, se, pvalue : (rows, comparisons) arrays
        In the covariates' own units. The p-values do not allow for multiplicity.
    """

    rows: list[str]
    comparisons: list[str]
    estimate: Array
    se: Array
    pvalue: Array
    _found: Estimate
    _of: str  # what is projected

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `estimate`."""
        low, high = self._found.limits(check_level(level))
        return low.reshape(self.se.shape), high.reshape(self.se.shape)

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each coefficient, with its 95% limits."""
        names = "estimate", "se", "lower", "upper", "pvalue"
        figures = self.estimate, self.se, *self.conf_int(), self.pvalue
        return {
            "covariate": [row for row in self.rows for _ in self.comparisons],
            "comparison": self.comparisons * len(self.rows),
            **{name: each.ravel().tolist() for name, each in zip(names, figures, strict=True)},
        }

    def _sections(self) -> Sequence[Section]:
        figures = np.stack([self.estimate, self.se, *self.conf_int(), self.pvalue], axis=2)
        tables = [
            Table(
                [name, "coefficient", "95% CI", "p"],
                [
                    [row, number(value, se), interval(low, high, se), plain_pvalue(p)]
                    for row, (value, se, low, high, p) in zip(self.rows, by_row, strict=True)
                ],
            )
            for name, by_row in zip(self.comparisons, figures.swapaxes(0, 1), strict=True)
        ]
        context = (
            f"The change in {self._of} for one unit of each covariate, with the others held fixed. "
            "If a covariate is text, each level is compared with the one that is not listed. "
            "The p-values do not allow for multiplicity."
        )
        return [Section("Best linear projection", [context, *tables])]


def _with_one(block: Trial, columns: Array) -> Array:
    return np.array([np.ones(block.n), *(block.x[:, j] for j in columns)]).T


def _regressors(fitted: FitResult, covariates: Any) -> tuple[ByRow[Array], list[str], Array, Array]:
    """Return 1 and the standardised columns; and their names, means and standard deviations."""
    study, prepared = fitted.study, fitted.study.covariates
    given = [covariates] if isinstance(covariates, str) else covariates
    if np.ndim(given) == 1 and len(given) != study.origin.n:  # such as a dataframe's `columns`
        given = list(given)
    if given is None:
        columns = np.arange(fitted.held.p)
    elif type(given) in (list, tuple) and all(isinstance(name, str) for name in given):
        sources = np.array([feature.source for feature in prepared.encoding.features])
        each = [
            np.flatnonzero(sources == prepared.position(n, "a covariate"))
            for n in dict.fromkeys(given)
        ]
        if aside := [
            name for name, at in zip(dict.fromkeys(given), each, strict=True) if not len(at)
        ]:
            raise ValueError(
                f"{aside[0]!r} was set aside by the fit, as constant or as a copy of other "
                "covariates. Leave it out, or pass its values"
            )
        columns = np.concatenate([np.empty(0, int), *each])
    else:
        study.require_rows("covariates, unless they are names,")
        study.row_index.check(given, "covariates")
        table = read_table(np.c_[given] if type(given) is np.ndarray else given, "covariates")
        if len(table) != study.origin.n:
            raise ValueError(f"covariates has {len(table)} rows, but X has {study.origin.n}")
        with study.origin.naming_rows():
            prepared = prepare_covariates(
                study.origin.of_patients(table), fitted.held.design.weights, {}
            )
        return (
            ByRow(np.c_[np.ones(len(prepared.x)), prepared.x]),
            prepared.encoding.names,
            prepared.centre,
            prepared.scale,
        )
    names = [prepared.encoding.names[j] for j in columns]
    return (
        fitted.rows.by_row(_with_one, columns),
        names,
        prepared.centre[columns],
        prepared.scale[columns],
    )


def _products(block: Trial, a: Array, scores: BlockScores, uptake: BlockScores | None) -> Array:
    """Return A'WA, A'WUA and A'WG side by side, for regressors A, weights W and AIPW scores G.

    U is diagonal. It holds the AIPW scores of treatment uptake, or 1 if compliance is not modelled.
    """
    values, taken = scores.values, None if uptake is None else uptake.values

    def products(at: slice) -> Array:
        gram = (weighted := a[at].T * block.design.w[at]) @ a[at]
        moved = gram if taken is None else weighted @ (a[at] * taken[at])
        return np.hstack([gram, moved, weighted @ values[at]])

    return np.sum([products(at) for at in row_blocks(*a.shape)], axis=0)


def _residual(
    scores: BlockScores, a: Array, uptake: BlockScores | None, coef: Array, inverse: Array
) -> BlockScores:
    """Return the scores less the projection, with a correction for each unit's leverage."""
    design, fitted = scores.design, a @ coef
    sums, mass = (design.unit_sums(each) for each in (a * design.w[:, None], design.w))
    each = (np.sum(inverse @ sums[at].T * sums[at].T, axis=0) for at in row_blocks(*sums.shape))
    restoring = design.to_rows(leverage_factor(np.concatenate(list(each)) / mass))
    if uptake is None:
        return replace(scores, effect=scores.effect - fitted, restoring=restoring)
    effect, noise = (
        scores.effect - fitted * uptake.effect,
        scores.noise - fitted[:, 0] * uptake.noise,
    )
    return replace(scores, effect=effect, noise=noise, restoring=restoring)


def _coefficients(
    block: Trial, scores: BlockScores, at: Positions, a: Array, bread: Array, contrasts: Array
) -> Targets:
    each = (a[at] @ bread.T)[:, :, None, None] * contrasts
    return each.reshape(len(each), -1, block.k), None


def linear_projection(model: EffectEstimator, covariates: Any = None) -> LinearProjection:
    """Regress the effect on some covariates, whatever form the model took and the test has found.

    It is least squares of `effect_scores`, with standard errors that respect the design, as in
    grf's `best_linear_projection`. The effect need not be linear: this is the closest line.
    On the ratio scale it is of the absolute effect, and with `received` of the compliers' effect.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    covariates : list of names, or a table with a row for each of X's, optional
        They must be known before randomization. By default all of the model's.

    Examples
    --------
    >>> import sitr
    >>> rng = np.random.default_rng(0)
    >>> X, z = rng.normal(size=(4000, 3)), rng.integers(2, size=4000)
    >>> model = sitr.SingleIndexEffect().fit(X, z * (1 + 2 * X[:, 0]) + rng.normal(size=4000), z)
    >>> sitr.linear_projection(model, ["x0"]).estimate.round().ravel()
    array([1., 2.])
    """
    fitted = fitted_state(model)
    basis = fitted.study.basis
    if covariates is None:
        fitted.study.covariates.require_some("linear_projection")
    with fitted.running():
        a, names, centre, scale = _regressors(fitted, covariates)
        if 2 * (count := 1 + len(names)) > fitted.rows.n_units:
            raise ValueError(
                f"a projection on {len(names)} columns needs twice as many patients or clusters, "
                f"and there are {fitted.rows.n_units}. Name fewer covariates"
            )
        scores, uptake = fitted.evaluation.scores, fitted.fitted_score.uptake_scores
        taken = uptake and uptake.blocks
        sums = scores.rows.reduce(_products, a, scores.blocks, taken).result()
        inverse, bread = np.linalg.pinv(sums[:, :count]), np.linalg.pinv(sums[:, count : 2 * count])
        coef, contrasts = bread @ sums[:, 2 * count :], basis.contrasts()[1]
        to_user = np.diag(np.r_[1, 1 / scale])
        to_user[0, 1:] = -centre / scale
        left = scores.mapped(_residual, a, taken, coef, inverse)
        found = left.mean_of(
            _coefficients, a, to_user @ bread * fitted.rows.size, contrasts
        ).result()
    found = replace(found, value=found.value + (to_user @ coef @ contrasts.T).ravel())
    value, se, p = (a.reshape(count, -1).copy() for a in (found.value, found.se, found.pvalue))
    kind = "compliers' " if uptake else "absolute " * fitted.estimand.is_ratio
    rows = ["intercept", *names]
    return LinearProjection(rows, basis.comparisons(), value, se, p, found, f"the {kind}effect")
