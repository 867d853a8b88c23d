"""What cross-fitting gives: fits without each fold, and the test of heterogeneity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.learners._pvalues import LEVEL, join_pvalues
from sitr.learners._weights import OVERWHELMING
from sitr.learners.index._evidence import Evidence
from sitr.nuisance._aipw import AIPW
from sitr.nuisance._unadjusted import shrunk_scores
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.smoothing._engine import current_engine
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Heterogeneity:
    parts: dict[str, float]  # each part's own p-value

    @property
    def pvalue(self) -> float:
        return join_pvalues(list(self.parts.values()))

    @property
    def rejects(self) -> bool:
        return self.pvalue <= LEVEL


def _by_fold(block: Trial, fold: Array, models: Sequence[Callable[[Array], Array]]) -> Array:
    values = np.empty((block.n, block.k))

    def fill(at: slice) -> None:
        for j, model in enumerate(models):
            if len(members := np.flatnonzero(fold[at] == j)):
                values[at][members] = model(np.take(block.x[at].T, members, axis=1).T)

    current_engine().map(fill, row_blocks(block.n), block.n)
    return values


def out_of_fold(
    rows: Rows, fold: ByRow[Array], models: Sequence[Callable[[Array], Array]]
) -> ByRow[Array]:
    """Return each row's (n, K) values by the model that was fitted without its fold."""
    return rows.by_row(_by_fold, fold, models)


@dataclass(frozen=True)
class HeldOut:
    """The cross-fitted models. No row's prediction here comes from a fit to its own outcome."""

    rows: Rows
    residual: ByRow[Array]  # the outcome less the baseline
    left: Array  # (folds, held rows): the outcome less the baseline without each fold
    prognostic: Array | None  # (folds, L) bool: the covariates that the baseline uses
    evidence: list[Evidence]  # by fold: the evidence for a single index
    # Each row's fold for the next two fields. These folds are nested in the index's.
    fold: ByRow[Array]
    likeliest_forms: list[EffectModel]  # by fold, before shrinkage
    effects: list[EffectModel]  # as each fold's fit reports it
    test: Future[Heterogeneity]

    @property
    def is_overwhelming(self) -> bool:
        """Whether a single index is so clear that half of the rows estimate it as well as all."""
        return min(each.log_odds for each in self.evidence) >= OVERWHELMING[0]

    def predictions(self) -> ByRow[Array]:
        """Return the (n, K) effects, as each fold's fit reports them."""
        return out_of_fold(self.rows, self.fold, self.effects)

    @cached_property
    def scores(self) -> AIPW:
        return shrunk_scores(self.rows, self.residual, self.predictions())

    def likeliest(self) -> ByRow[Array]:
        """Return the (n, K) variation of each fold's likeliest form, before shrinkage."""
        return out_of_fold(self.rows, self.fold, [form.variation for form in self.likeliest_forms])
