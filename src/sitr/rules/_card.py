"""A tree in the user's columns, units and labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._sizes import thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.rules._tree import Split, Tree, follow, splits_of
from sitr.smoothing._rows import curve_along
from sitr.trial._basis import Basis
from sitr.trial._groups import has_more, plain, round_cuts
from sitr.trial.tables._columns import Column
from sitr.trial.tables._covariates import Covariates
from sitr.trial.tables._encoding import Encoding, read_as
from sitr.trial.tables._tables import has_names

_BINS = 100  # so that a cut falls between any two ages, or at any percentile


@dataclass(frozen=True)
class Question:
    """What a tree may ask of one of the user's columns. A missing value is over no mark."""

    source: int
    kind: str  # "over" one of the marks, "is" the one mark, or "missing"
    marks: tuple[float, ...] = ()  # numbers, or the code of a level
    has_gaps: bool = False


def _bins(values: Array, cuts: list[float]) -> Array:
    """Count the cuts below each value. The kernel finds the nearest faster than a search would."""
    knots = np.array(cuts, float)
    if len(knots) == 1:
        return (values > knots[0]).view(np.uint8)
    steps = np.arange(len(knots), dtype=float)[:, None]
    near = np.rint(curve_along(knots, steps, np.fmax(values, knots[0])[:, None], np.ones(1)))
    near = near[:, 0].astype(np.uint8)
    return near + (values > knots.take(near))


def _questions_on(source: int, column: Column) -> Iterator[tuple[Question, Array]]:
    values, missing = column.values, column.missing
    gaps = bool(missing.any())
    known = values[~missing] if gaps else values
    if column.levels is None and has_more(known, 2):
        some = known[thinned(len(known))]
        cuts = round_cuts(some if has_more(some, _BINS) else known, _BINS)
        yield Question(source, "over", tuple(cuts), gaps), _bins(values, cuts)
    else:
        marks = np.unique(known).tolist()
        if len(marks) <= 2 and not gaps:  # One question tells both.
            del marks[0]
        for mark in marks:
            yield Question(source, "is", (mark,), gaps), (values == mark).view(np.uint8)
    if gaps and not missing.all():
        yield Question(source, "missing", (), gaps), missing.view(np.uint8)


def questions_on(covariates: Covariates) -> tuple[list[Question], list[Array]]:
    """Return the questions that the covariates in use allow, and each one's (n,) bins."""
    sources = dict.fromkeys(feature.source for feature in covariates.encoding.features)
    pairs = [pair for j in sources for pair in _questions_on(j, covariates.column(j))]
    return [question for question, _ in pairs], [bins for _, bins in pairs]


@dataclass(frozen=True)
class Card:
    encoding: Encoding
    basis: Basis
    tree: Tree  # Its actions are positions among the basis's `singles`.
    questions: dict[int, Question]  # by the tree's columns

    @classmethod
    def of(cls, encoding: Encoding, basis: Basis, tree: Tree, questions: list[Question]) -> "Card":
        return cls(
            encoding,
            basis,
            tree,
            {split.column: questions[split.column] for split in splits_of(tree)},
        )

    @property
    def covariates(self) -> list[str]:
        names = (
            self.encoding.sources[question.source].name for question in self.questions.values()
        )
        return list(dict.fromkeys(names))

    def treatments(self, X: Any) -> Array:
        """Return arm positions, or doses. A table with names needs only the card's own columns."""
        sources = self.encoding.sources
        used = sorted({question.source for question in self.questions.values()})
        read = used if used and self.encoding.named and has_names(X) else list(range(len(sources)))
        table = replace(self.encoding, sources=tuple(sources[j] for j in read)).read(X)
        columns = {j: table.columns[read.index(j)] for j in used}
        values = {j: read_as(columns[j], sources[j], "match no level on the card") for j in used}
        for j in {question.source for question in self.questions.values() if not question.has_gaps}:
            if count := np.count_nonzero(columns[j].missing):
                warn(
                    f"{sources[j].name} is missing in {count} rows, as it never was in the trial. "
                    "They take the card's else",
                    DataWarning,
                )

        def passes(split: Split) -> Array:
            question = self.questions[split.column]
            if question.kind == "missing":
                return columns[question.source].missing
            if question.kind == "over":
                return values[question.source] > question.marks[split.cut]
            return values[question.source] == question.marks[0]

        return self.basis.singles()[follow(self.tree, passes, len(table))]

    def _answers(self, split: Split) -> tuple[str, str]:
        """Say who goes above, and who below."""
        question = self.questions[split.column]
        name, levels = (source := self.encoding.sources[question.source]).name, source.levels
        if question.kind == "missing":
            return f"{name} is missing", f"{name} is not missing"
        mark = question.marks[split.cut]
        value = plain(mark if levels is None else levels[int(mark)])
        if question.kind == "is":
            return f"{name} is {value}", f"{name} is not {value}"
        return f"{name} > {value}", f"{name} <= {value}" + " (or is missing)" * question.has_gaps

    def leaves(self, tree: Tree | None = None, *answers: str) -> list[tuple[str, Any]]:
        """Return who reaches each leaf, and their arm's position or their dose."""
        tree = self.tree if tree is None else tree
        if not isinstance(tree, Split):
            return [(" and ".join(answers) or "everyone", self.basis.singles()[tree])]
        yes, no = self._answers(tree)
        return self.leaves(tree.above, *answers, yes) + self.leaves(tree.below, *answers, no)

    def lines(self, tree: Tree | None = None) -> list[str]:
        tree = self.tree if tree is None else tree
        if not isinstance(tree, Split):
            return [f"give {self.basis.name(self.basis.singles()[tree])}"]
        above, below = (
            [f"    {line}" for line in self.lines(branch)] for branch in (tree.above, tree.below)
        )
        return [f"if {self._answers(tree)[0]}:", *above, "else:", *below]
