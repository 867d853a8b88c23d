"""A card: a shallow policy tree, in the user's columns, units and labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis
from sitr.trial.tables._columns import Column, Label, plain
from sitr.trial.tables._dates import DATE, as_temporal
from sitr.trial.tables._encoding import Source, read_as

UNSEEN = "match no level on the card"
KINDS = ("over", "in", "missing")


@dataclass(frozen=True)
class Question:
    """A split on one of the user's columns. A missing value is over no number, and in no set."""

    source: Source
    kind: str  # "over" the one value, "in" the values, or "missing"
    values: tuple[Label, ...] = ()
    has_gaps: bool = False  # whether the column was ever missing in the trial

    def ask(self, values: Array) -> Array:
        """`values` are as `read_as` gives them."""
        if (levels := self.source.levels) is not None:
            return np.isin(values, [levels.index(level) for level in self.values])
        return values > self.values[0] if self.kind == "over" else np.isin(values, self.values)

    def answers(self) -> tuple[str, str]:
        """Say who answers yes, and who no."""
        name, values = self.source.name, [str(plain(value)) for value in self.values]
        if self.source.unit == DATE:
            values = list(
                np.datetime_as_string(as_temporal(np.array(self.values, float), DATE), "auto")
            )
        if self.kind == "missing":
            return f"{name} is missing", f"{name} is not missing"
        if self.kind == "over":
            gaps = " (or is missing)" * self.has_gaps
            return f"{name} > {values[0]}", f"{name} <= {values[0]}{gaps}"
        if type(self.values[0]) is bool and not self.has_gaps:
            return f"{name} is {self.values[0]}", f"{name} is {not self.values[0]}"
        among = "one of " * (len(values) > 1) + ", ".join(values)
        return f"{name} is {among}", f"{name} is not {among}"


@dataclass(frozen=True)
class Branch:
    question: Question
    yes: "Node"
    no: "Node"


Node = Branch | float  # A leaf is an arm's position, or a dose.


def _walk(node: Node, *path: tuple[Question, bool]) -> Iterator[tuple[tuple, float]]:
    """Yield each leaf's questions with their answers, and its treatment."""
    if isinstance(node, Branch):
        yield from _walk(node.yes, *path, (node.question, True))
        yield from _walk(node.no, *path, (node.question, False))
    else:
        yield path, node


@dataclass(frozen=True)
class Card:
    basis: Basis
    tree: Node

    @property
    def questions(self) -> list[Question]:
        return list(dict.fromkeys(asked for path, _ in _walk(self.tree) for asked, _ in path))

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(question.source.name for question in self.questions))

    @property
    def conditions(self) -> list[str]:
        """Who reaches each leaf."""
        each = ([q.answers()[not yes] for q, yes in path] for path, _ in _walk(self.tree))
        return [" and ".join(answers) or "everyone" for answers in each]

    @property
    def given(self) -> Array:
        """Each leaf's treatment."""
        kind = np.uint8 if isinstance(self.basis, Arms) else float
        return np.array([treatment for _, treatment in _walk(self.tree)], kind)

    def leaves(self, columns: Mapping[str, Column], m: int) -> Array:
        """Return the leaf that each of m patients reaches."""
        questions, leaf = self.questions, np.zeros(m, np.uint8)
        sources = dict.fromkeys(q.source for q in questions if q.kind != "missing")
        values = {source: read_as(columns[source.name], source, UNSEEN) for source in sources}
        for name in dict.fromkeys(q.source.name for q in questions if not q.has_gaps):
            if count := np.count_nonzero(columns[name].missing):
                warn(
                    f"{name} is missing in {count} rows, as it never was in the trial. They take "
                    "the card's else",
                    DataWarning,
                )
        said = {
            q: columns[q.source.name].missing if q.kind == "missing" else q.ask(values[q.source])
            for q in questions
        }
        for j, (path, _) in enumerate(_walk(self.tree)):
            leaf += np.uint8(j) * np.all([said[q] == yes for q, yes in path], axis=0)
        return leaf

    def lines(self, node: Node | None = None) -> list[str]:
        node = self.tree if node is None else node
        if not isinstance(node, Branch):
            return [f"give {self.basis.name(node)}"]
        yes, no = ([f"    {line}" for line in self.lines(side)] for side in (node.yes, node.no))
        return [f"if {node.question.answers()[0]}:", *yes, "else:", *no]
