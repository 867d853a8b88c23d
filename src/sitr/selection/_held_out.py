"""Cross-fitting: the baseline, the starts, the search and the verdict, without each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.learners._learner import Learner, Proposal
from sitr.nuisance._ratio import AnyBaseline
from sitr.nuisance._scores import Scores
from sitr.rules._effect import EffectModel
from sitr.selection._verdict import Verdict, weigh
from sitr.trial._plan import Plan


@dataclass(frozen=True)
class HeldOut:
    """Nothing that predicts a row here has seen that row's outcome."""

    plan: Plan
    residual: Array  # (n,): the outcome less the baseline
    prognostic: Array | None  # (folds, p) bool: the covariates that the baseline uses
    proposals: list[list[Proposal]]  # by learner and fold
    verdicts: list[Verdict]  # by fold
    likeliest_forms: list[EffectModel]  # by fold, before shrinkage
    effects: list[EffectModel]  # as each fold's fit reports it

    def _predict(self, models: Sequence[Callable[[Array], Array]]) -> Array:
        """Return each row's (n, K) values by the model that was fitted without its fold."""
        trial, fold = self.plan.trial, self.plan.fold
        values = models[0](trial.x)
        for own, model in enumerate(models[1:], 1):
            other = model(trial.x)
            for rows in row_blocks(*values.shape):
                values[rows] = np.where(fold[rows, None] == own, other[rows], values[rows])
        return values

    def predictions(self) -> Array:
        """Return the (n, K) effects, as each fold's fit reports them."""
        return self._predict(self.effects)

    @cached_property
    def scores(self) -> Scores:
        trial = self.plan.trial
        return Scores.of(trial.design, trial.centred, self.residual, self.predictions())

    def likeliest(self) -> Array:
        """Return the (n, K) variation of each fold's likeliest form, before shrinkage."""
        return self._predict([own.variation for own in self.likeliest_forms])

    def flexible(self) -> Array:
        """Return the (n, K) variation of each fold's most flexible form."""
        return self._predict([proposal.effect.variation for proposal in self.proposals[-1]])


def cross_fit(baseline: AnyBaseline, learners: list[Learner], shrink: bool) -> HeldOut:
    training, residual = baseline.for_folds()
    proposals, verdicts, effects = [learner.learn(training) for learner in learners], [], []
    for fold in range(len(training)):
        verdicts.append(verdict := weigh(training, fold, [each[fold] for each in proposals]))
        # With no backfit to undo a stratum's flattening, more than all may be kept.
        effect = verdict.proposal.effect.shrunk(verdict.kept if shrink else 1)
        effects.append(EffectModel(training.average(effect, fold), effect.terms))
    plan, forms = baseline.plan, [own.proposal.effect for own in verdicts]
    return HeldOut(plan, residual, training.prognostic, proposals, verdicts, forms, effects)
