"""The effect averaged over the population or over subgroups, and the scores it is the mean of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, Table, interval, listed, number, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state, rows_state
from sitr.estimators._summary import average_table
from sitr.inference._subgroups import equality_pvalue, group_effects
from sitr.rows._groups import read_subgroups
from sitr.trial._groups import MAX_GROUPS
from sitr.trial.design._estimate import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class AverageEffect(Printable):
    """The outcome of `average_effect`.

    Attributes
    ----------
    comparisons : list of str
    estimate, se : (comparisons,) arrays
    """

    comparisons: list[str]
    estimate: Array
    se: Array
    _average: Estimate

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
        return [Section("Average effect", [average_table(self.comparisons, self._average)])]


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupEffects(AverageEffect):
    """The outcome of `average_effect` with `by`.

    Attributes
    ----------
    comparisons : list of str
    estimate, se : (groups, comparisons) arrays
        NaN where the trial did not see it: a group has too few of an arm, say, or none who was
        followed to the horizon.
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
        figures, blocks = np.stack([self.estimate, self.se, *self.conf_int()], axis=2), []
        for j, name in enumerate(self.comparisons):
            rows = [
                [str(group), f"{n:,}", number(v, se), "-" if np.isnan(v) else interval(a, b, se)]
                for group, n, (v, se, a, b) in zip(self.groups, self.n, figures[:, j], strict=True)
            ]
            blocks.append(Table([self.by, "patients", name, "95% interval"], rows))
        lacking = [
            g
            for g, estimate in zip(self.groups, self.estimate, strict=True)
            if np.isnan(estimate).any()
        ]
        test = f"The same effect in every group: {pvalue(self.pvalue)}."
        if np.isnan(self.pvalue):
            test = "The groups cannot be compared: too few of them, or of their clusters, are left."
        elif lacking:
            test += f" That leaves out what could not be estimated in {listed(lacking)}."
        return [Section(f"Average effect by {self.by}", [*blocks, test])]


@overload
def average_effect(model: EffectEstimator, by: None = None) -> AverageEffect: ...
@overload
def average_effect(
    model: EffectEstimator, by: Any, *, n_groups: int | None = None
) -> SubgroupEffects: ...
def average_effect(
    model: EffectEstimator, by: Any = None, *, n_groups: int | None = None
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
    names = fitted.study.basis.comparisons()
    if by is None and n_groups is not None:
        raise ValueError("n_groups is the number of groups to cut `by` into; give by as well")
    if by is None:
        return AverageEffect(names, fitted.average.value.copy(), fitted.average.se, fitted.average)
    count = None if n_groups is None else check_count(n_groups, "n_groups", 2)
    if count is not None and count > MAX_GROUPS:
        raise ValueError(f"n_groups is {count}, and the limit is {MAX_GROUPS}")
    with fitted.running():
        groups = read_subgroups(by, fitted.rows, fitted.study, count)
        means, sizes = group_effects(fitted.evaluation, groups, tested=True)
        test = equality_pvalue(means, groups, fitted.held)
    value, se = (values.reshape(-1, len(names)).copy() for values in (means.value, means.se))
    return SubgroupEffects(names, value, se, means, groups.name, groups.labels, sizes, test)


def effect_scores(model: EffectEstimator) -> Array:
    """Return each patient's doubly robust score, (n, comparisons), in the order of X's rows.

    A score is noisy, but unbiased for that patient's effect, and comes from fits that left the
    patient out, shrunk toward the arms' means as far as that adds precision. Rows of weight 0 were
    no part of the trial, and get NaN. With strata, a stratum's rows share their noise, so the
    scores are not independent. They are always of differences: a ratio has no unbiased score.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim5", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.effect_scores(model).shape
    (600, 2)
    """
    fitted = rows_state(model, "effect_scores")
    contrasts, kept = fitted.study.basis.contrasts()[1], fitted.study.kept
    scores = np.full((len(kept), len(contrasts)), np.nan)
    scores[kept] = fitted.evaluation.scores.held.values @ contrasts.T
    return scores
