"""Cross-fitting: the baseline, the starts, the search and the verdict, without each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.learners._learner import Learner, Proposal
from sitr.nuisance._scores import Scores
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.selection._heterogeneity import Heterogeneity, judge_heterogeneity
from sitr.selection._verdict import Verdict, weigh
from sitr.trial._plan import Plan


def _predict(plan: Plan, models: Sequence[Callable[[Array], Array]]) -> Array:
    """Return each row's (n, K) values by the model that was fitted without its fold."""

    def predict() -> Array:
        values = models[0](x := plan.trial.x)
        for own, model in enumerate(models[1:], 1):
            other = model(x)
            for rows in row_blocks(*values.shape):
                values[rows] = np.where(plan.fold[rows, None] == own, other[rows], values[rows])
        return values

    return plan.trial.each(predict)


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
    test: Heterogeneity

    def predictions(self) -> Array:
        """Return the (n, K) effects, as each fold's fit reports them."""
        return _predict(self.plan, self.effects)

    @cached_property
    def scores(self) -> Scores:
        trial = self.plan.trial
        return Scores.of(trial.design, trial.centred, self.residual, self.predictions())

    def likeliest(self) -> Array:
        """Return the (n, K) variation of each fold's likeliest form, before shrinkage."""
        return _predict(self.plan, [own.variation for own in self.likeliest_forms])


def _conclude(
    training: Training, fold: int, proposals: list[Proposal], shrink: bool
) -> tuple[Verdict, EffectModel]:
    verdict = weigh(training, fold, proposals)
    # With no backfit to undo a stratum's flattening, more than all may be kept.
    effect = verdict.proposal.effect.shrunk(verdict.kept if shrink else 1)
    return verdict, training.centre(effect, fold)


def cross_fit(
    training: Training,
    residual: Array,
    learners: list[Learner],
    shrink: bool = True,
    stage: Callable[[str], object] = str,
    pilot: HeldOut | None = None,
) -> HeldOut:
    """Start from a baseline's `for_folds`, and from any `pilot`: the same on the rows in memory."""
    plan = training.plan
    steps = [partial(each.learn, training) for each in learners]
    if pilot is not None:
        steps = [
            partial(each.follow, training, own)
            for each, own in zip(learners, pilot.proposals, strict=True)
        ]
    proposals = plan.trial.together(*steps)
    stage("testing")
    flexible = partial(_predict, plan, [own.effect.variation for own in proposals[-1]])
    *folds, test = plan.trial.together(
        *(
            partial(_conclude, training, fold, list(own), shrink)
            for fold, own in enumerate(zip(*proposals, strict=True))
        ),
        partial(judge_heterogeneity, plan.trial, residual, flexible),
    )
    verdicts, effects = map(list, zip(*folds, strict=True))
    forms = [own.proposal.effect for own in verdicts]
    return HeldOut(plan, residual, training.prognostic, proposals, verdicts, forms, effects, test)
