"""Choosing a card, which is a shallow policy tree, by its posterior expected gain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtr

from sitr._sizes import ALLOCATION_ROWS, thinned
from sitr._typing import Array
from sitr.fitting._result import FitResult
from sitr.learners._pvalues import LEVEL
from sitr.nuisance._aipw import BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rules._card import Card
from sitr.rules._costs import spend
from sitr.rules._pricing import Pricing
from sitr.rules._questions import Questions
from sitr.trial._trial import Trial
from sitr.trial.design._units import Positions

# A split must add this share of the best card's gain plus the average effect's standard error.
_WORTH = 0.05


def _lead(block: Trial, scores: BlockScores, at: Positions, moves: Array, saved: Array) -> Targets:
    return moves[at, None], saved[at]


@dataclass(frozen=True)
class CardSearch:
    fitted: FitResult
    pricing: Pricing | None
    depth: int
    least: int  # patients in a leaf

    @cached_property
    def questions(self) -> Questions:
        return Questions.of(self.fitted.study.covariates, self.fitted.study.basis)

    def leaves(self, card: Card, rows: Array | slice = slice(None)) -> Array:
        columns = {name: self.questions.columns[name].take(rows) for name in card.covariates}
        return card.leaves(columns, len(self.fitted.held.y[rows]))

    def _cost(self, treatment: Array, rows: Array | slice = slice(None)) -> Array:
        pricing = self.pricing
        return 0.0 * treatment if pricing is None else spend(pricing.take(rows).cost, treatment)

    def _rewards(self, effect: Array, rows: Array | slice) -> Array:
        """Return (A, rows): the weighted net benefit of each single treatment over the first."""
        fitted, singles = self.fitted, self.fitted.study.basis.singles()
        costs = self._cost(np.repeat(singles[:, None], len(effect), axis=1), rows)
        net = fitted.sign * fitted.study.basis.contrasts()[1] @ effect.T - (costs[1:] - costs[0])
        return net * fitted.held.design.w[rows]

    def _best(self, rewards: Array, rows: Array | slice, among: int) -> list[Card]:
        """Return the best card of each size. The rows stand for `among` patients."""
        least = -(-self.least * rewards.shape[1] // among)
        return self.questions.best_cards(rewards, rows, self.depth, least)

    @cached_property
    def _error(self) -> float:
        contrasts = self.fitted.study.basis.contrasts()[1]
        return float(self.fitted.evaluation.scores.mean(contrasts).result().se.min())

    def _expected(self, effect: Array, rows: Array | slice) -> Card:
        """Return the card with the most expected gain, for a posterior mean of the effect."""
        rewards, singles = self._rewards(effect, rows), self.fitted.study.basis.singles()
        cards = self._best(rewards, rows, self.fitted.held.n)
        each, everyone = np.insert(rewards, 0, 0, axis=0), np.arange(len(effect))
        actions = (np.searchsorted(singles, card.given)[self.leaves(card, rows)] for card in cards)
        gains = np.array([each[action, everyone].mean() for action in actions])
        worth = _WORTH * (gains.max() - gains[0] + self._error)
        return cards[np.argmax(gains - worth * np.array([len(card.given) for card in cards]))]

    def _by_scores(self, rows: Array | slice) -> list[Card]:
        rewards = self._rewards(self.fitted.evaluation.scores.held.values[rows], rows)
        return self._best(rewards, rows, self.fitted.held.n)

    def _beats(self, offered: Card, current: Card) -> bool:
        """Whether `offered` has a significantly higher value, allowing for all candidate splits."""
        fitted, basis = self.fitted, self.fitted.study.basis
        new, old = (card.given[self.leaves(card)] for card in (offered, current))
        if (new == old).all():
            return False
        moves = ByRow(fitted.sign * (basis.expand(new) - basis.expand(old)))
        saved = ByRow(self._cost(old) - self._cost(new))
        lead = fitted.evaluation.scores.mean_of(_lead, moves, saved).result()
        added = [question for question in offered.questions if question not in current.questions]
        # Bonferroni's correction. A first split counts as two, and a set of L levels as one of 2^L.
        count = max(1, len(added) + (not current.questions))
        threshold = count * ndtri(LEVEL / (2 * len(self.questions.scales))) ** 2
        threshold += np.log(4) * sum(len(q.source.levels or ()) for q in added if len(q.values) > 1)
        return bool(-ndtri(stdtr(lead.freedom[0], -lead.t[0])) > np.sqrt(threshold))

    def choose(self) -> tuple[Card, Callable[[int], Card]]:
        """Return the card, and a function that makes the card by the same steps without a fold.

        The card that maximises the AIPW scores replaces the model's where it is significantly
        better. The scores alone decide for a fit that is not regularized, since that has no
        posterior.
        """
        fitted, everyone = self.fitted, slice(None)
        by_scores, size = self._by_scores(everyone), None
        if fitted.settings.regularize:
            card = self._expected(fitted.differences().held, everyone)
        else:
            card = by_scores[size := 0]
        for larger, offered in enumerate(by_scores):
            if self._beats(offered, card):
                card, size = offered, larger

        def without(fold: int) -> Card:
            if size is not None:
                return self._by_scores(np.flatnonzero(fitted.held_out.fold.held != fold))[size]
            some = thinned(fitted.held.n, ALLOCATION_ROWS)
            effect = ByRow(fitted.held_out.effects[fold](fitted.held.x[some]))
            return self._expected(fitted.fitted_score.differences(effect, some).held, some)

        return card, without
