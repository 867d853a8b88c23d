"""How well a priority ranks patients by benefit: the TOC and Qini curves, and their areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from sitr._checks import as_points, check_level, require
from sitr._document import Printable, Section, Table, interval, number, percent, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._ranking import Ranking, rank
from sitr.fitting._toc import FRACTIONS
from sitr.learners._pvalues import LEVEL
from sitr.rows._groups import read_priority
from sitr.trial._basis import Basis, Dose
from sitr.trial.design._estimate import Estimate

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
        The targeting operator characteristic: their mean benefit, less that of all patients.
    qini : (J,) array
        `fraction` times `toc`: the gain per patient over treating as many at random.
    autoc, autoc_se, qini_area, qini_area_se : float
        The mean of each curve over every cut, as grf defines them.
    pvalue : float
        For the hypothesis that `autoc` is 0. It is one-sided for the model's own priority.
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
    _is_paired: bool = False  # whether it is the difference between two priorities
    _is_one_sided: bool = False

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
        names = [f"top {percent(share)}" for share in self.fraction] + ["AUTOC", "Qini area"]
        usual = np.array_equal(self.fraction, FRACTIONS)
        shown = np.r_[np.isin(self.fraction, _PRINTED) | (not usual), True, True]
        figures = zip(
            names, self._estimate.value, self._estimate.se, *self._limits(0.95), strict=True
        )
        rows = [[name, number(v, se), interval(a, b, se)] for name, v, se, a, b in figures]
        table = Table(
            ["", "difference" if self._is_paired else "benefit over average", "95% CI"],
            [r for r, s in zip(rows, shown, strict=True) if s],
        )
        return [Section("Ranking", [self._context, table, ranking_verdict(self)])]


def ranking_verdict(curve: RankingCurve) -> str:
    verdict = "better" if curve.autoc > 0 else "worse"
    verdict = verdict if curve.pvalue <= LEVEL else "not shown to be better"
    rival = "the other" if curve._is_paired else "chance"
    sides = "one-sided" if curve._is_one_sided else "two-sided"
    return f"The ranking is {verdict} than {rival} ({sides} {pvalue(curve.pvalue)})."


def read_fractions(fraction: ArrayLike | None) -> Array:
    points = FRACTIONS.copy() if fraction is None else as_points(fraction, "fraction")
    require((points > 0) & (points <= 1), points, "fraction", "be over 0, and at most 1")
    return points


def summarise(
    ranking: Ranking, fractions: Array, context: str, paired: bool = False
) -> RankingCurve:
    """Return the curve, with its test.

    The test of a cross-fitted priority is one-sided. It also doubles the variance, since under the
    null hypothesis the folds, which train each other, are correlated.
    """
    estimate, one_sided = ranking.widened, ranking.shared is not None and not paired
    if one_sided:
        p = float(stdtr(estimate.freedom[-2], -ranking.estimate.t[-2] / np.sqrt(2)))
    else:
        p = float(estimate.pvalue[-2])
    (*_, autoc, area), (*_, autoc_se, area_se) = estimate.value.tolist(), estimate.se.tolist()
    toc = estimate.value[:-2].copy()
    figures = toc, estimate.se[:-2], toc * fractions, autoc, autoc_se, area, area_se
    return RankingCurve(fractions, *figures, p, estimate, context, paired, one_sided)


def benefit_name(evaluation: Evaluation, names: Sequence[str]) -> str:
    basis, is_offer = evaluation.basis, evaluation.score.compliance is not None
    if len(names) == 1:
        return f"The benefit is that of {names[0]}{', by intention to treat' * is_offer}."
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


def ranking_curve(
    model: EffectEstimator,
    priority: Any = None,
    *,
    arm: Any = None,
    fraction: ArrayLike | None = None,
    against: Any = None,
) -> RankingCurve:
    """Estimate how much more than average the patients of highest priority benefit.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    priority : (n,) array or a covariate's name, optional
        The highest comes first. It must not depend on these patients' outcomes. By default it is
        the benefit that is predicted out of fold, and the test is then one-sided. If the fitted
        effect is constant, the prediction is that of the best index that was not selected.
    arm : label, optional
        The arm to set against the control. By default, each patient's best, out of fold.
    fraction : array, optional
        Where to give the curves. By default at every twentieth.
    against : (n,) array or a covariate's name, optional
        Another priority. Every figure is then the first's less this one's, with a paired standard
        error and a two-sided test.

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
    with fitted.running():
        evaluation, where = fitted.evaluation, (fitted.rows, fitted.study)
        other = None if against is None else read_priority(against, *where, "against")
        if priority is not None:
            order, effect = read_priority(priority, *where), evaluation.scores.predictions
            ranking = Ranking(
                rank(evaluation, effect, order, contrasts, fractions, other)[0].result()
            )
        else:
            usual = (
                fraction is None and other is None and len(contrasts) == len(basis.comparisons())
            )
            ranking = (
                fitted.ranking if usual else fitted.ranked(contrasts, fractions, other).result()
            )
            context = "Patients are ranked by their predicted benefit, out of fold."
            if not fitted.ranks_patients:
                context += " The model itself found no variation, and ranks no one."
    context += " " + benefit_name(evaluation, basis.comparisons()[chosen])
    context += " Each figure is this priority's minus the other's." * (other is not None)
    return summarise(ranking, fractions, context, other is not None)
