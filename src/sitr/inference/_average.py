"""The effect averaged over the population, and the scores that it is the mean of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import check_level
from sitr._document import Printable, Section
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._summary import average_table, comparisons
from sitr.trial._design import Estimate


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
        return self._average.limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each comparison, with its 95% limits."""
        figures = zip(
            ("estimate", "se", "lower", "upper"),
            (self.estimate, self.se, *self.conf_int()),
            strict=True,
        )
        return {"comparison": list(self.comparisons), **{name: v.tolist() for name, v in figures}}

    def _sections(self) -> Sequence[Section]:
        return [Section("Average effect", [average_table(self.comparisons, self._average)])]


def average_effect(model: EffectEstimator) -> AverageEffect:
    """Estimate each arm's effect against control, averaged over the population.

    It is the mean of `effect_scores`, under any sampling weights, whichever form the model took.
    For a dose, a few doses are compared with the lowest in range. On the ratio scale it is the
    ratio of the arms' means, and its limits are symmetric on the log scale.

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
    """
    fitted = fitted_state(model)
    return AverageEffect(
        comparisons(fitted), fitted.average.value.copy(), fitted.average.se, fitted.average
    )


def effect_scores(model: EffectEstimator) -> Array:
    """Return each patient's doubly robust score, (n, comparisons), in the order of X's rows.

    A score is noisy, but unbiased for that patient's effect, and comes from fits that left the
    patient out. Rows of weight 0 were no part of the trial, and get NaN. With strata, a stratum's
    rows share their noise, so the scores are not independent. They are always of differences: a
    ratio has no unbiased score.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim5", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.effect_scores(model).shape
    (600, 2)
    """
    fitted = fitted_state(model)
    contrasts, kept = fitted.study.basis.contrasts()[1], fitted.study.kept
    scores = np.full((len(kept), len(contrasts)), np.nan)
    scores[kept] = fitted.scores.values @ contrasts.T
    return scores
