"""Which covariates modify the effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._document import Printable, Section, Table, percent
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.learners.terms._importance import modifiers

_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Importance(Printable):
    """The outcome of `importance`.

    Attributes
    ----------
    covariates : list of str
        The columns of X, most important first.
    share : (covariates,) array
        Each covariate's share of the estimated variation in the effect. They sum to 1.
    chance : (covariates,) array
        The posterior inclusion probability: that the covariate modifies the effect at all. The
        prior probability of a constant effect is one half.
    """

    covariates: list[str]
    share: Array
    chance: Array

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each covariate."""
        figures = {"share": self.share.tolist(), "chance": self.chance.tolist()}
        return {"covariate": list(self.covariates), **figures}

    def _sections(self) -> Sequence[Section]:
        each = zip(self.covariates[:_MOST_SHOWN], self.share, self.chance, strict=False)
        rows = [[name, percent(share), percent(chance)] for name, share, chance in each]
        context = (
            "The share is of the estimated variation in the effect. The probability is the "
            "posterior probability that the covariate modifies the effect at all. Some covariate "
            "comes first even where none does. Both figures are from a fit of their own, whose "
            "prior favours no covariate and gives a constant effect even odds, so they can differ "
            "from those of the model's terms."
        )
        rest = [f"Not shown: {len(self.covariates) - len(rows)} with a smaller share."] * (
            len(self.covariates) > len(rows)
        )
        table = Table(["covariate", "share", "probability"], rows)
        return [Section("Effect modifiers, ranked", [context, table, *rest])]


def importance(model: EffectEstimator) -> Importance:
    """Rank the covariates by how much the effect varies with each, whatever the test has found.

    The effect is fitted again as a sum of curves in single covariates and products of two, under a
    prior that favours none. A covariate's share is the posterior mean square of its terms, with
    half of each product's. So the choice of estimator hardly matters, and highly correlated
    covariates divide a share between them. On the ratio scale the effect is the log ratio.

    Examples
    --------
    >>> import sitr
    >>> rng = np.random.default_rng(0)
    >>> X, z = rng.normal(size=(1000, 4)), rng.integers(2, size=1000)
    >>> y = 3 * X[:, 0] + z * np.abs(X[:, 2]) + rng.normal(size=1000)
    >>> sitr.importance(sitr.SingleIndexEffect().fit(X, y, z)).covariates[0]
    'x2'
    """
    fitted = fitted_state(model)
    fitted.study.covariates.require_some("importance")
    with fitted.running():
        squares, without, varies = modifiers(fitted.fit.sums or fitted.fit.combined)
    encoding = fitted.study.covariates.encoding
    column = np.array([feature.source for feature in encoding.features])[fitted.held.one_hot.source]
    squares, logs = (
        np.bincount(column, each, len(encoding.sources))
        for each in (squares, np.log(without + TINY))
    )
    order = np.argsort(-squares, kind="stable")
    names = [encoding.sources[j].name for j in order]
    chance = varies * (1 - np.exp(logs[order])).clip(0)
    return Importance(names, squares[order] / (squares.sum() + TINY), chance)
