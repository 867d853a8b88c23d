"""Cross-fitting: the baseline, the starts, the search and the verdict, without each fold."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners._learner import Learner, Proposal
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._scores import Scores
from sitr.selection._verdict import Verdict, weigh
from sitr.smoothing._engine import Engine


@dataclass(frozen=True)
class HeldOut:
    """Nothing that predicts a row here has seen that row's outcome."""

    fold: Array  # (n,)
    residual: Array  # (n,): the outcome less the baseline
    scores: Scores  # with the effect that each fold's fit reports
    variation: Array  # (n, K): that of the fold's likeliest form, before shrinkage
    flexible: Array  # (n, K): that of its most flexible form
    proposals: list[list[Proposal]]  # by learner and fold
    verdicts: list[Verdict]  # by fold


def cross_fit(baseline: Baseline, learners: list[Learner], shrink: bool, engine: Engine) -> HeldOut:
    plan, trial, training = baseline.plan, baseline.trial, baseline.for_folds()
    proposals = [learner.learn(training) for learner in learners]
    effect, variation, flexible = (np.empty((trial.n, trial.k)) for _ in range(3))

    def predict(fold: int) -> Verdict:
        own, rows = [each[fold] for each in proposals], np.flatnonzero(plan.fold == fold)
        variations = [proposal.effect.variation(trial.x) for proposal in own]
        verdict = weigh(training, fold, own, variations)
        # With no backfit to undo a stratum's flattening, more than all may be kept.
        likeliest, kept = variations[own.index(verdict.proposal)], verdict.kept if shrink else 1
        variation[rows], flexible[rows] = likeliest[rows], variations[-1][rows]
        shrunk = verdict.proposal.effect.average + kept * likeliest
        effect[rows] = training.average(shrunk, fold) + kept * likeliest[rows]
        return verdict

    verdicts = engine.map(predict, range(plan.n_folds), trial.n)
    residual = baseline.residual()
    scores = Scores.of(trial.design, trial.centred, residual, effect)
    return HeldOut(plan.fold, residual, scores, variation, flexible, proposals, verdicts)
