"""The effect averaged over the population or over subgroups, and the AIPW scores behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, overload

import numpy as np

from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, Table, interval, listed, number, plain_pvalue, pvalue
from sitr._typing import Array
from sitr.estimators._access import rows_state
from sitr.estimators._average_table import average_blocks, benefit_sign, holm
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.inference._comparisons import Comparisons
from sitr.inference._subgroups import equality_pvalue, flat_arms, group_effects, overall_effects
from sitr.rows._groups import Subgroups, read_subgroups
from sitr.trial._groups import MAX_GROUPS
from sitr.trial.design._estimate import ITT, SHARE, Estimate

HAZARD = "hazard ratio"
_TITLES = {
    "": "Average effect",
    "difference": "Average effect, as a difference",
    "ratio": "Average effect, as a ratio",
    "odds_ratio": "Average effect, as an odds ratio",
    ITT: "Intention-to-treat effect",
    SHARE: "Share of compliers",
    HAZARD: "Unadjusted hazard ratio, for reference",
}
_WHOM = {"all": "", "treated": " on the treated", "overlap": " in the overlap population"}


@dataclass(frozen=True, repr=False, eq=False)
class AverageEffect(Printable):
    """The outcome of `average_effect`.

    Attributes
    ----------
    comparisons : list of str
    estimate, se : (comparisons,) arrays
    effect_pvalue, holm_pvalue : (comparisons,) arrays
        Two-sided, for no effect. Only the second allows for the number of comparisons.
    number_needed_to_treat : (comparisons,) array or None
        For a difference in probabilities. It is negative for a harm.
    population : str
    intention_to_treat, complier_share : AverageEffect or None
        For a model that was fitted with `received`: the effects of assignment on the outcome, and
        on taking the treatment. The complier average causal effect is their ratio, with Fieller's
        confidence limits.
    """

    comparisons: list[str]
    estimate: Array
    se: Array
    _average: Estimate
    population: str = field(default="all", kw_only=True)
    _name: str = field(default="", kw_only=True)  # a key of _TITLES; empty on the model's scale
    _benefit: int = field(default=0, kw_only=True)  # as `benefit_sign` gives it

    @staticmethod
    def of(names: list[str], found: Estimate, **more: Any) -> "AverageEffect":
        return AverageEffect(names, found.value.copy(), found.se, found, **more)

    @property
    def effect_pvalue(self) -> Array:
        return np.where(
            np.isnan(self.estimate), np.nan, self._average.pvalue.reshape(self.se.shape)
        )

    @property
    def holm_pvalue(self) -> Array:
        return holm(self.effect_pvalue.ravel()).reshape(self.se.shape)

    @property
    def number_needed_to_treat(self) -> Array | None:
        with np.errstate(divide="ignore"):
            return self._benefit / self.estimate if self._benefit else None

    def _part(self, name: str) -> Self | None:
        if (part := self._average.parts.get(name)) is None:
            return None
        value, se = (each.reshape(self.se.shape).copy() for each in (part.value, part.se))
        return replace(
            self,
            estimate=value,
            se=se,
            _average=part,
            _name=name,
            _benefit=self._benefit * (name == ITT),
        )

    @property
    def intention_to_treat(self) -> Self | None:
        return self._part(ITT)

    @property
    def complier_share(self) -> Self | None:
        return self._part(SHARE)

    @property
    def _title(self) -> str:
        what, comma, scale = _TITLES[self._name].partition(", ")
        return f"{what}{_WHOM[self.population]}{comma}{scale}"

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `estimate`."""
        low, high = self._average.limits(check_level(level))
        return low.reshape(self.estimate.shape), high.reshape(self.estimate.shape)

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each estimate, with its 95% limits."""
        names = ("estimate", "se", "lower", "upper")
        figures = (self.estimate, self.se, *self.conf_int())
        columns = {
            name: values.ravel().tolist() for name, values in zip(names, figures, strict=True)
        }
        return {"comparison": self.comparisons * (self.se.size // len(self.comparisons)), **columns}

    def _sections(self) -> Sequence[Section]:
        return [
            Section(self._title, average_blocks(self.comparisons, self._average, self._benefit))
        ]


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupEffects(AverageEffect):
    """The outcome of `average_effect` with `by`.

    Attributes
    ----------
    comparisons : list of str
    estimate, se : (groups, comparisons) arrays
        NaN where it cannot be estimated: a group has too few patients in an arm, say, or none who
        was followed to the horizon.
    effect_pvalue, holm_pvalue, number_needed_to_treat : (groups, comparisons) arrays
    by : str
    groups : list
        The labels, or the ranges into which numbers were cut.
    n : (groups,) array
    pvalue : float
        For the hypothesis that every group has the same effects. NaN if they cannot be compared.
    """

    by: str
    groups: list[Any]
    n: Array
    pvalue: float

    def _part(self, name: str) -> Self | None:
        """The test of interaction is of the compliers' effect, so its parts have no p-value."""
        return (part := super()._part(name)) and replace(part, pvalue=np.nan)

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each estimate, with its 95% limits."""
        mixed = len({isinstance(group, str) for group in self.groups}) > 1  # A column has one type.
        groups = [str(group) if mixed else group for group in self.groups for _ in self.comparisons]
        return {
            "group": groups,
            "n": self.n.repeat(len(self.comparisons)).tolist(),
            **super().to_dict(),
        }

    def _sections(self) -> Sequence[Section]:
        figures, blocks = (
            np.stack([self.estimate, self.se, *self.conf_int(), self.effect_pvalue], axis=2),
            [],
        )
        for j, name in enumerate(self.comparisons):
            rows = [
                [
                    str(group),
                    f"{n:,}",
                    number(v, se),
                    "-" if np.isnan(v) else interval(a, b, se),
                    plain_pvalue(p),
                ]
                for group, n, (v, se, a, b, p) in zip(
                    self.groups, self.n, figures[:, j], strict=True
                )
            ]
            blocks.append(Table([self.by, "patients", name, "95% CI", "p"], rows))
        tested = self._average.is_near_normal.reshape(self.se.shape).all(axis=1)
        lacking = [self.groups[g] for g in np.flatnonzero(~tested)]
        weak = "Effects are the compliers'. A group with a weak instrument is not tested."
        whose = [weak] * bool(self._average.parts)
        test = f"Test of interaction, for a difference between the groups: {pvalue(self.pvalue)}."
        if self._name in (ITT, SHARE):
            test = "The groups were not tested."
        elif np.isnan(self.pvalue):
            test = "The groups cannot be compared: too few of them, or of their clusters, are left."
        elif lacking:
            test += f" That leaves out what could not be estimated in {listed(lacking)}."
        return [
            Section(
                f"{self._title} by {self.by}",
                [*whose, *blocks, f"{test} No p-value here allows for multiplicity."],
            )
        ]


def _labels(fitted: FitResult, compared: Comparisons, found: Estimate) -> dict[str, Any]:
    """Return the keyword fields of an `AverageEffect`."""
    asked = compared.asked
    # A contrast such as an interaction is no treatment effect, so has no number needed to treat.
    is_effect = np.allclose(asked.weights.clip(0).sum(axis=1), 1, atol=1e-2)
    return {
        "population": asked.population,
        "_name": asked.scale * (asked.scale != fitted.fitted_score.scale),
        "_benefit": benefit_sign(fitted.study, fitted.sign, found) * is_effect,
    }


def effects_by_group(
    fitted: FitResult, groups: Subgroups, compared: Comparisons
) -> SubgroupEffects:
    asked = replace(compared.asked, groups=groups.codes, count=len(groups.labels))
    means, sizes = group_effects(fitted.evaluation, groups, asked, True, flat_arms(fitted, asked))
    test = equality_pvalue(means, compared.asked.contrasts, groups, fitted.held)
    value, se = (each.reshape(-1, len(compared.names)).copy() for each in (means.value, means.se))
    found = compared.names, value, se, means, groups.name, groups.labels, sizes, test
    return SubgroupEffects(*found, **_labels(fitted, compared, means))


@overload
def average_effect(
    model: EffectEstimator,
    by: None = None,
    *,
    scale: str | None = None,
    contrasts: Any = None,
    population: str = "all",
) -> AverageEffect: ...
@overload
def average_effect(
    model: EffectEstimator,
    by: Any,
    *,
    n_groups: int | None = None,
    scale: str | None = None,
    contrasts: Any = None,
    population: str = "all",
) -> SubgroupEffects: ...
def average_effect(
    model: EffectEstimator,
    by: Any = None,
    *,
    n_groups: int | None = None,
    scale: str | None = None,
    contrasts: Any = None,
    population: str = "all",
) -> AverageEffect:
    """Estimate each arm's effect against control, averaged over the population or over subgroups.

    It is the mean of `effect_scores`, under any sampling weights, whichever form the model took.
    For a dose, a few doses are compared with the lowest in range. On the ratio scale it is the
    ratio of the arms' means, and its limits are symmetric on the log scale. Where covariates do not
    help, it is the unadjusted estimate. Censoring, missing outcomes and person-time are allowed
    for within each subgroup.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    by : a covariate's name or (n,) labels, optional
        It must be known before randomization. Missing values are a group of their own.
    n_groups : int, optional
        Cuts numbers at their quantiles. Without it, a covariate's numbers, and any with fractions,
        are cut into four groups; whole numbers in an array are labels.
    scale : {"difference", "ratio", "odds_ratio"}, optional
        Of the arms' adjusted means, so it is marginal. By default the model's own.
    contrasts : "pairs" or dict, optional
        Every pair of arms; or for each name, a dict from arm or dose to weight, such as a factorial
        trial's main effect. Weights sum to 0. On a ratio scale they are of the logarithms.
    population : {"all", "treated", "overlap"}
        All patients (ATE); those who were given any arm but the control (ATT); or those who might
        well have had any arm, weighted by e (1 - e) for a propensity score e (ATO). The last two
        need less overlap.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("constant", 1000, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(
    ...     trial.X, trial.y, trial.treatment, propensity=trial.propensity
    ... )
    >>> low, high = sitr.average_effect(model).conf_int()
    >>> print(low < 0.5, 0.5 < high)
    [ True] [ True]
    >>> sitr.average_effect(model, by="x0").estimate.shape
    (4, 1)
    """
    fitted = fitted_state(model)
    if by is None and n_groups is not None:
        raise ValueError("n_groups is the number of groups to cut `by` into; give by as well")
    count = None if n_groups is None else check_count(n_groups, "n_groups", 2)
    if count is not None and count > MAX_GROUPS:
        raise ValueError(f"n_groups is {count}, and the limit is {MAX_GROUPS}")
    compared = Comparisons.of(fitted, scale, contrasts, population)
    with fitted.running():
        if by is not None:
            groups = read_subgroups(by, fitted.rows, fitted.study, count)
            return effects_by_group(fitted, groups, compared)
        mean = fitted.average
        if not compared.is_usual:
            mean = overall_effects(fitted, compared.asked)
    return AverageEffect.of(compared.names, mean, **_labels(fitted, compared, mean))


def effect_scores(model: EffectEstimator) -> Array:
    """Return each patient's doubly robust (AIPW) score, (n, comparisons), in the order of X's rows.

    A score is noisy, but unbiased for that patient's effect, and comes from fits that left the
    patient out, shrunk toward the arms' means as far as that adds precision. Rows that were left
    out get NaN, and a row with a `frequency` gets its patients' mean. With strata, a stratum's rows
    share their noise, so the scores are not independent. They are always of differences between
    the arms that were assigned: neither a ratio nor the compliers' effect has an unbiased score.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim5", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.effect_scores(model).shape
    (600, 2)
    """
    fitted = rows_state(model, "effect_scores")
    scores = fitted.evaluation.scores.held.values @ fitted.study.basis.contrasts()[1].T
    return fitted.study.origin.means(scores)
