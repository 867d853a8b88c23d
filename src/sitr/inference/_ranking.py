"""How well a priority puts those who benefit most first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr
from scipy.stats import rankdata

from sitr._checks import as_finite, as_points, check_level, require
from sitr._document import Printable, Section, Table, interval, number, percent, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._options import working
from sitr.inference._toc import FRACTIONS, Ranks, toc_and_areas
from sitr.selection._heterogeneity import LEVEL
from sitr.selection._judged import Judged
from sitr.trial._basis import Basis, Dose
from sitr.trial._design import TINY, Estimate, thinned
from sitr.trial._groups import read_rows

AS_GIVEN = "Patients are ranked by the priority that was given."
_PRINTED = (0.05, 0.1, 0.2, 0.3, 0.5, 0.75)


@dataclass(frozen=True, repr=False, eq=False)
class RankingCurve(Printable):
    """The outcome of `ranking_curve`. Benefits are differences, and positive is better.

    Attributes
    ----------
    fraction : (J,) array
        The share of patients who are taken, from the top.
    toc, toc_se : (J,) arrays
        Their mean benefit, less that of all patients.
    qini : (J,) array
        `fraction` times `toc`: the gain, a patient, over treating as many at random.
    autoc, autoc_se, qini_area, qini_area_se : float
        The mean of each curve over every cut, as grf defines them.
    pvalue : float
        For the hypothesis that `autoc` is 0.
    """

    fraction: Array
    toc: Array
    toc_se: Array
    qini: Array
    autoc: float
    autoc_se: float
    qini_area: float
    qini_area_se: float
    pvalue: float
    _estimate: Estimate
    _context: str

    def _limits(self, level: float) -> Array:
        return np.array(self._estimate.limits(check_level(level)))

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return `toc_conf_int(level)`."""
        return self.toc_conf_int(level)

    def toc_conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return pointwise (lower, upper) limits for `toc`."""
        low, high = self._limits(level)[:, :-2]
        return low, high

    def qini_conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return pointwise (lower, upper) limits for `qini`."""
        low, high = self._limits(level)[:, :-2] * self.fraction
        return low, high

    def autoc_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `autoc`."""
        low, high = self._limits(level)[:, -2].tolist()
        return low, high

    def qini_area_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `qini_area`."""
        low, high = self._limits(level)[:, -1].tolist()
        return low, high

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each fraction, with its 95% limits."""
        columns = {"fraction": self.fraction}
        for name, limits in (("toc", self.toc_conf_int()), ("qini", self.qini_conf_int())):
            columns |= {name: getattr(self, name), f"{name}_lower": limits[0]}
            columns[f"{name}_upper"] = limits[1]
        return {name: values.tolist() for name, values in columns.items()}

    def _sections(self) -> Sequence[Section]:
        names = [f"top {percent(own)}" for own in self.fraction] + ["AUTOC", "Qini area"]
        usual = np.array_equal(self.fraction, FRACTIONS)
        shown = np.r_[np.isin(self.fraction, _PRINTED) | (not usual), True, True]
        figures = zip(
            names, self._estimate.value, self._estimate.se, *self._limits(0.95), strict=True
        )
        rows = [[name, number(v, se), interval(a, b, se)] for name, v, se, a, b in figures]
        table = Table(
            ["", "benefit over average", "95% interval"],
            [r for r, s in zip(rows, shown, strict=True) if s],
        )
        return [Section("Ranking", [self._context, table, self._test])]

    @property
    def _test(self) -> str:
        verdict = "better" if self.autoc > 0 else "worse"
        verdict = verdict if self.pvalue <= LEVEL else "not shown to be better"
        return f"The ranking is {verdict} than chance ({pvalue(self.pvalue)})."


def read_fractions(fraction: ArrayLike | None) -> Array:
    points = FRACTIONS.copy() if fraction is None else as_points(fraction, "fraction")
    require((points > 0) & (points <= 1), points, "fraction", "be over 0, and at most 1")
    return points


def summarise(
    estimate: Estimate, fractions: Array, context: str, shared: float | None = None
) -> RankingCurve:
    """`shared` is for a priority from folds that trained each other: the variance that it adds.

    With nothing to find it adds as much again, and only a positive area could be a finding.
    """
    t = estimate.value[-2] / (estimate.se[-2] + TINY)
    tail = stdtr(estimate.freedom[-2], -abs(t) if shared is None else -t / np.sqrt(2))
    estimate = replace(estimate, covariance=estimate.covariance * (1 + (shared or 0)))
    (*_, autoc, area), (*_, autoc_se, area_se) = estimate.value.tolist(), estimate.se.tolist()
    toc, p = estimate.value[:-2].copy(), float(tail * (2 if shared is None else 1))
    figures = toc, estimate.se[:-2], toc * fractions, autoc, autoc_se, area, area_se
    return RankingCurve(fractions, *figures, p, estimate, context)


def rank(
    judged: Judged, effect: Array, priority: Array | None, contrasts: Array, fractions: Array
) -> tuple[Estimate, Ranks]:
    """Judge each patient on the best of some (J, K) contrasts, by a predicted (n, K) `effect`."""
    contrasts, scores = judged.stakes.sign * contrasts, judged.scores
    benefits = effect @ contrasts.T
    one = scores.along(contrasts[0] if len(contrasts) == 1 else contrasts[benefits.argmax(axis=1)])
    folds = judged.folds() if priority is None else [np.arange(judged.trial.n)]
    priority = benefits.max(axis=1) if priority is None else priority
    ranks = Ranks.of(priority, one.values[:, 0], scores.design.w, folds, fractions)
    return toc_and_areas(one, ranks, fractions), ranks


def benefit_name(basis: Basis, names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"The benefit is that of {names[0]}."
    reference = basis.name(basis.singles()[0])
    return f"The benefit is that of each patient's likeliest best treatment vs {reference}."


def _chosen_contrasts(basis: Basis, arm: Any) -> slice:
    if arm is None:
        return slice(None)
    labels = basis.contrasts()[0]
    if isinstance(basis, Dose) and not np.ndim(arm) and arm not in labels:  # As they are printed.
        labels = [float(f"{dose:.3g}") for dose in labels]
    if np.ndim(arm) or arm not in labels:
        raise ValueError(
            f"arm must be one that is compared with the control, {labels}; got {arm!r}"
        )
    return slice(at := labels.index(arm), at + 1)


def _shared_variance(fitted: Fitted, ranks: Ranks, contrasts: Array) -> float:
    """Return the share of the folds' ranks that is noise, which their errors have in common.

    A fold's fit differs from the final one by that noise's variance over the number of folds.
    """
    rows = thinned(fitted.trial.n)
    final = (fitted.sign * fitted.own_differences(rows) @ contrasts.T).max(axis=1)
    own = 1 - ranks.start[rows] - ranks.width[rows] / 2
    gap = own - (rankdata(final) - 0.5) / len(final)
    return float(min(1, len(fitted.judged.folds()) * gap.var() / (own.var() + TINY)))


def ranking_curve(
    model: EffectEstimator,
    priority: Any = None,
    *,
    arm: Any = None,
    fraction: ArrayLike | None = None,
) -> RankingCurve:
    """Estimate how much more than average the patients of highest priority benefit.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    priority : (n,) array or a covariate's name, optional
        The highest comes first. It must not have seen these patients' outcomes. By default it is
        the benefit that is predicted out of fold, and the test is then one-sided. Where a constant
        effect won, that is the prediction of the best index that lost.
    arm : label, optional
        The arm to set against the control. By default, each patient's best, out of fold.
    fraction : array, optional
        Where to give the curves. By default at every twentieth.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> curve = sitr.ranking_curve(model)
    >>> curve.autoc > 0, curve.pvalue < 0.001
    (True, True)
    """
    fitted, fractions = fitted_state(model), read_fractions(fraction)
    basis, context = fitted.study.basis, AS_GIVEN
    chosen = _chosen_contrasts(basis, arm)
    contrasts = basis.contrasts()[1][chosen]
    if priority is not None:
        priority = read_rows(priority, "priority", fitted.study).numbers("priority")
        priority = as_finite(priority, "priority")
    else:
        context = "Patients are ranked by a predicted benefit that never saw them."
        if fitted.form == "constant" and fitted.prepared.ratios is None:
            context += " The model itself found no variation, and ranks no one."
    with working(fitted.n_jobs):
        judged = fitted.judged
        effect = judged.scores.effect
        if judged.ratios is None and priority is None:
            effect = judged.variation() + judged.scores.average
        estimate, ranks = rank(judged, effect, priority, contrasts, fractions)
        shared = _shared_variance(fitted, ranks, contrasts) if priority is None else None
    context += " " + benefit_name(basis, basis.comparisons()[chosen])
    return summarise(estimate, fractions, context, shared)
