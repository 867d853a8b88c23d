"""A rule that fits on a card, and what it gains."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr

from sitr._checks import check_level
from sitr._document import Block, Listing, Printable, Section, Table, interval, number
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, rows_state
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._value import Value, value_of_rule
from sitr.learners._pvalues import LEVEL
from sitr.nuisance._aipw import BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rules._card import Card, questions_on
from sitr.rules._tree import Search
from sitr.trial._trial import Trial
from sitr.trial.design._units import Positions


@dataclass(frozen=True, repr=False, eq=False)
class SimpleRule(Printable):
    """The outcome of `simple_rule`. It prints as a few lines of if and else.

    Attributes
    ----------
    gain, gain_se : float
        Over giving everyone the best single treatment, out of fold. Positive is better.
    full_gain : float
        The same for the model's own rule, as `policy_value` gives it.
    covariates : list of str
        Those that it asks about. It is empty where the data support no split.
    """

    gain: float
    gain_se: float
    full_gain: float
    covariates: list[str]
    _card: Card
    _value: Value
    _full: Value

    def recommend(self, X: Any) -> Array:
        """Return each patient's arm or dose, (m,). A dataframe needs only `covariates`."""
        return self._card.basis.label(self._card.treatments(X))

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`."""
        return self._value.gain_limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each leaf, with the answers that lead to it."""
        who, given = zip(*self._card.leaves(), strict=True)
        return {
            "patients": list(who),
            "treatment": self._card.basis.label(np.array(given)).tolist(),
        }

    def _sections(self) -> Sequence[Section]:
        title, lines = "A simple rule", self._card.lines()
        if not self.covariates:
            blocks: list[Block] = [
                Listing([f"{lines[0]} to everyone"]),
                "The data support no split.",
            ]
            if self._full.gain_limits(0.95)[0] > 0:
                gain = number(self.full_gain, self._full.gain_se)
                blocks.append(f"The full rule does tailor, and gains {gain} by it.")
            return [Section(title, blocks)]
        rows = [
            [
                name,
                number(value.gain, value.gain_se),
                interval(*value.gain_limits(0.95), value.gain_se),
            ]
            for name, value in (("this rule", self._value), ("the full rule", self._full))
        ]
        asked = self._card.questions.values()
        gaps = any(question.has_gaps and question.kind != "missing" for question in asked)
        notes = ["A missing value takes the else."] if gaps else []
        table = Table(["over the best single treatment", "held-out gain", "95% interval"], rows)
        return [Section(title, [Listing(lines), *notes, table])]


def _own_contrasts(block: Trial, scores: BlockScores, at: Positions, contrasts: Array) -> Targets:
    return contrasts[at], None


def _supported_size(search: Search, evaluation: Evaluation, columns: Array, doubted: bool) -> int:
    """Return the splits that are worth having. `columns` are each action's (A, K) contrast.

    Each one more must raise the reward by as much as the luckiest of all questions seldom would.
    Where the model itself treats all alike, the first is `doubted`, and counts as two.
    """
    bar, size = ndtri(LEVEL / (2 * len(search.rewards.bins))) ** 2, 0
    current = search.actions(search.tree(0))
    for larger in range(1, len(search.shapes[0])):
        offered = search.actions(search.tree(larger))
        if (offered == current).all():
            continue
        moves = (columns.take(offered, axis=0) - columns.take(current, axis=0))[:, None]
        lead = evaluation.scores.mean_of(_own_contrasts, ByRow(moves)).result()
        z = -ndtri(stdtr(lead.freedom[0], -lead.t[0]))
        if z > np.sqrt(bar * (larger - size + (doubted and not size))):
            size, current = larger, offered
    return size


def simple_rule(model: EffectEstimator, max_depth: int = 2) -> SimpleRule:
    """Find the best tree of one or two levels for the held-out scores, and judge it out of fold.

    The search is exact over each level of a text column and up to 99 round cuts in a number. Past
    24 such questions, the second level is among the 24 along which the effect varies most. A split
    is kept only where its gain is beyond what such a search finds by chance. For a dose, each leaf
    has one of the doses that `average_effect` compares.

    Examples
    --------
    >>> import numpy as np, sitr
    >>> rng = np.random.default_rng(0)
    >>> X, treated = rng.integers(10, size=(2000, 3)), rng.integers(2, size=2000)
    >>> y = treated * np.where(X[:, 1] > 6, 1, -1) + rng.normal(size=2000)
    >>> sitr.simple_rule(sitr.SingleIndexEffect().fit(X, y, treated)).to_dict()
    {'patients': ['x1 > 6', 'x1 <= 6'], 'treatment': [1, 0]}
    """
    fitted = rows_state(model, "simple_rule")
    if (
        isinstance(max_depth, bool)
        or not isinstance(max_depth, Integral)
        or max_depth not in (1, 2)
    ):
        raise ValueError(f"max_depth must be 1 or 2; got {max_depth!r}")
    evaluation, basis, covariates = fitted.evaluation, fitted.study.basis, fitted.study.covariates
    singles, fold = basis.singles(), fitted.held_out.fold.held
    columns = fitted.sign * (basis.expand(singles) - basis.expand(singles[:1]))
    with fitted.running():
        questions, bins = questions_on(covariates)
        rewards = columns[1:] @ evaluation.scores.held.values.T * fitted.held.design.w
        search = Search.run(bins, rewards, fold, max_depth)
        size = _supported_size(search, evaluation, columns, fitted.treats_alike)
        by_folds = final = search.actions(tree := search.tree(size))
        for k in range(search.rewards.folds):
            by_folds = np.where(fold == k, search.actions(search.tree(size, k)), by_folds)
        value = value_of_rule(
            evaluation, ByRow(singles[final]), ByRow(singles[by_folds]), fitted.differences()
        ).result()
    card, full = Card.of(covariates.encoding, basis, tree, questions), fitted.value
    return SimpleRule(value.gain, value.gain_se, full.gain, card.covariates, card, value, full)
