"""The benefit by baseline risk, as the PATH statement asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import check_count
from sitr._document import Printable, Section, Table, number, pvalue, with_interval
from sitr._sizes import thinned
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.inference._average import SubgroupEffects, effects_by_group
from sitr.inference._comparisons import Comparisons, why_no_ratio
from sitr.nuisance._prognostic import prognostic_score
from sitr.rows._groups import Subgroups
from sitr.trial._groups import MAX_GROUPS

_LEAST_EACH = 10  # patients in a group


@dataclass(frozen=True, repr=False, eq=False)
class RiskTable(Printable):
    """The outcome of `risk_table`. The lowest risk comes first.

    Attributes
    ----------
    arms : list
        The labels, control first; or a few doses.
    n : (groups,) array
    risk : (groups, arms) array
        Each arm's adjusted mean outcome, or target of a time to an event.
    difference, ratio : SubgroupEffects
        As `average_effect` gives them by group. `ratio` is None where the outcome has none.
    """

    arms: list[Any]
    n: Array
    risk: Array
    difference: SubgroupEffects
    ratio: SubgroupEffects | None
    _names: list[str]  # of the arms, in a sentence
    _context: str

    @property
    def _scales(self) -> dict[str, SubgroupEffects]:
        return {"difference": self.difference} | ({"ratio": self.ratio} if self.ratio else {})

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each group and comparison."""
        columns = {key: self.difference.to_dict()[key] for key in ("group", "n", "comparison")}
        columns["control_risk"] = self.risk[:, 0].repeat(len(self.arms) - 1).tolist()
        columns["risk"] = self.risk[:, 1:].ravel().tolist()
        for scale, effects in self._scales.items():
            table = effects.to_dict()
            columns[scale] = table["estimate"]
            columns |= {f"{scale}_{key}": table[key] for key in ("se", "lower", "upper")}
        return columns

    def _sections(self) -> Sequence[Section]:
        tables, scales, errors = [], self._scales, self.difference.se
        figures = [np.stack([e.estimate, *e.conf_int(), e.se], axis=2) for e in scales.values()]
        for j, name in enumerate(self._names[1:]):
            rows = [
                [
                    f"{group} ({self.n[g]:,})",
                    *(number(self.risk[g, arm], errors[g, j]) for arm in (0, j + 1)),
                    *("-" if np.isnan(f[g, j, 0]) else with_interval(*f[g, j]) for f in figures),
                ]
                for g, group in enumerate(self.difference.groups)
            ]
            tables.append(Table([f"{self.difference.by} (n)", self._names[0], name, *scales], rows))
        tests = [f"the {s}, {pvalue(e.pvalue)}" for s, e in scales.items() if np.isfinite(e.pvalue)]
        tested = [f"Test of interaction: for {'; for '.join(tests)}."] * bool(tests)
        return [Section(f"Benefit by {self.difference.by}", [self._context, *tables, *tested])]


def _is_outlook(fitted: FitResult) -> bool:
    """Whether a high prognostic score is good news, which no one would call a risk."""
    return fitted.sign > 0 and fitted.estimand.horizon is None


def _groups(fitted: FitResult, count: int, falls: bool) -> Subgroups:
    """Cut the prognostic score at its quantiles. With `falls`, a high outcome is a low risk."""
    rows = fitted.rows
    risk = rows.apply(
        np.multiply, prognostic_score(rows, fitted.study.outcome.possible), 1 - 2 * falls
    )
    values = risk.held[thinned(rows.held.n)]
    cuts = np.unique(np.quantile(values, np.arange(1, count) / count, method="lower"))
    cuts = cuts[cuts < values.max()]
    labels = [str(g + 1) for g in range(len(cuts) + 1)]
    if len(labels) > 1:
        labels[0], labels[-1] = "1, lowest", f"{len(labels)}, highest"
    name = "predicted outcome" if _is_outlook(fitted) else "baseline risk"
    return Subgroups(name, list(labels), rows.apply(np.searchsorted, cuts, risk))


def risk_table(model: EffectEstimator, n_groups: int = 4) -> RiskTable:
    """Give the absolute and the relative benefit, in groups of predicted baseline risk.

    The risk is that of a high outcome, or for a time, of the event. It comes from a model of all
    arms together, fitted without the patient's own outcome. Patients with the same covariates
    share the mean of their predictions, and so stay together.

    Examples
    --------
    >>> import sitr
    >>> rng = np.random.default_rng(0)
    >>> X, z = rng.normal(size=(8000, 3)), rng.integers(2, size=8000)
    >>> y = rng.random(8000) < 0.2 * np.exp(X[:, 0] / 2) / (1 + z)
    >>> table = sitr.risk_table(sitr.SingleIndexEffect().fit(X, y, z), 2)
    >>> print(table.ratio.estimate.round(1).ravel(), table.difference.pvalue < 0.01)
    [0.5 0.5] True
    """
    fitted, count = fitted_state(model), check_count(n_groups, "n_groups", 2)
    if count > min(MAX_GROUPS, max(4, fitted.rows.size // _LEAST_EACH)):
        raise ValueError(
            f"n_groups is {count}; the limit is {MAX_GROUPS}, with {_LEAST_EACH} patients in each"
        )
    basis, estimand = fitted.study.basis, fitted.estimand
    is_time = estimand.horizon is not None
    with fitted.running():
        groups = _groups(fitted, count, is_time and estimand.target != "risk")
        difference = effects_by_group(fitted, groups, Comparisons.of(fitted, "difference"))
        ratio = None
        if not why_no_ratio(fitted, "ratio"):
            ratio = effects_by_group(fitted, groups, Comparisons.of(fitted, "ratio"))
        means = fitted.evaluation.arm_means(groups.codes, len(groups.labels)).result()
    measure = "" if is_time else f"its {'rate' if fitted.study.outcome.is_rate else 'mean'} of "
    what = measure + fitted.study.outcome_name
    risk_of = f"risk of {'the event' if is_time else 'a high outcome'}"
    context = (
        f"Groups are by the predicted {'outcome' if _is_outlook(fitted) else risk_of}, from "
        f"a cross-fitted model of all arms together. Each arm's figure is {what}, and "
        "95% confidence intervals are in brackets."
        + " Higher is better, so the highest group has the best outlook." * _is_outlook(fitted)
        + " Differences are the compliers'." * (fitted.fitted_score.compliance is not None)
    )
    arms, names = basis.label(basis.singles()).tolist(), list(map(basis.name, basis.singles()))
    risk = means.value.reshape(-1, len(arms))
    return RiskTable(arms, difference.n, risk, difference, ratio, names, context)
