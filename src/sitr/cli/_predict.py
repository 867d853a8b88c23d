"""`sitr predict`.

A file is read a batch at a time, and nothing is written for one that is refused. So a draft of the
output is made while the file is surveyed, and is made again only if a late cell changes what an
earlier one means. Standard output has no draft, and waits for a second reading.
"""

import warnings
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitr._arrays import row_dot
from sitr._atomic import replacing
from sitr._blas import serial_blas
from sitr._typing import Array
from sitr._warn import warn
from sitr.cli._outputs import check_outputs
from sitr.cli._wording import in_file_terms, note_imputed
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.files._batches import Batches
from sitr.files._formats import open_batches
from sitr.files._options import ReadOptions
from sitr.files._sheet import Sheet, fold
from sitr.files._sinks import Batch, Sink, TextSink, sink_for
from sitr.files.cells._survey import Covariates, Survey
from sitr.rules._card import UNSEEN
from sitr.rules._policy import Policy
from sitr.rules._rule import load, policy_of
from sitr.smoothing._threads import resolve_threads
from sitr.trial._basis import Arms
from sitr.trial.tables._encoding import AVERAGED
from sitr.trial.tables._tables import Table

_STRIDE = 64  # rows: a multiple of the number that any BLAS takes in one step
_THREADS = 2  # beside the one that predicts. Each holds a batch in memory.


def _predictions(policy: Policy, encoded: Array, expected: bool) -> dict[str, Array]:
    """Return the new columns. A recommended arm is given by its position, not by its label."""
    basis, curves = policy.basis, policy.values(encoded)
    best = policy.decide(encoded, curves)
    if isinstance(basis, Arms):
        names = [f"effect_{arm}" for arm in basis.label(np.arange(1, basis.k + 1))]
        effects = dict(zip(names if basis.k > 1 else ["effect"], curves.T, strict=True))
    else:
        effects = {"effect": row_dot(curves, basis.expand(best))}
    effects = {name: policy.shown(values) for name, values in effects.items()}
    if expected and not isinstance(basis, Arms):
        effects["expected"] = policy.outcomes(encoded, curves, best)[:, 0]
    elif expected:
        arms, outcomes = basis.label(np.arange(basis.k + 1)), policy.outcomes(encoded, curves)
        effects |= {f"expected_{arm}": values for arm, values in zip(arms, outcomes.T, strict=True)}
    index = {"index": encoded @ policy.coef} if policy.has_index else {}
    return {**index, **effects, "recommended": best}


def _with_rows_after(sheets: Iterable[Sheet]) -> Iterator[tuple[Sheet, int]]:
    """Yield each batch, and how many rows follow it, counting no further than a stride."""
    held: deque[Sheet] = deque()
    count = 0
    for sheet in sheets:
        held.append(sheet)
        count += len(sheet.rows)
        while count - len(held[0].rows) >= _STRIDE:
            count -= len(held[0].rows)
            yield held.popleft(), _STRIDE
    for sheet in held:
        yield sheet, (count := count - len(sheet.rows))


def _in_place(encoded: Array, start: int, rows_after: int) -> tuple[Array, slice]:
    """Pad a batch to whole strides of the file's rows, and say where it then lies.

    BLAS rounds differently in the rows left over after its last full block. With the padding, a
    prediction does not depend on where the batches end, even in its last digit.
    """
    stop = start + len(encoded)
    before, after = min(start, _STRIDE + start % _STRIDE), min(rows_after, -stop % _STRIDE)
    padded = np.zeros((before + len(encoded) + after, encoded.shape[1]), order="F")
    padded[place := slice(before, before + len(encoded))] = encoded
    return padded, place


class _Output:
    """Writes each batch with its predictions, and keeps counts for the warnings at the end."""

    def __init__(self, policy: Policy, expected: bool, sink: Sink):
        self._policy, self._expected, self._sink = policy, expected, sink
        self._coming: deque[Future[Any]] = deque()
        self.n_rows, self._missing = 0, Counter[str]()
        self._beyond, self._outliers = np.zeros(1, int), np.zeros(len(policy.encoding.limits), int)
        self._feed = np.zeros(1, int)

    def add(self, sheet: Sheet, covariates: Covariates, rows_after: int, pool: Executor) -> None:
        policy, table = self._policy, covariates.table
        try:
            found = (
                {"recommended": policy.by_card(table)}
                if policy.card
                else self._by_effect(table, rows_after)
            )
        except ValueError as error:
            raise ValueError(in_file_terms(str(error), sheet.rows)) from None
        self._coming.append(
            pool.submit(self._prepare, sheet, found, covariates.plain, not self.n_rows)
        )
        self.flush(leaving=_THREADS)
        self.n_rows += len(table)
        for name, column in zip(table.names, table.columns, strict=True):
            self._missing[name] += int(np.count_nonzero(column.missing))
        self._feed = self._feed + policy.feed.count(table)

    def _by_effect(self, table: Table, rows_after: int) -> dict[str, Array]:
        encoded = (policy := self._policy).encoding.encode(table)
        padded, place = _in_place(encoded, self.n_rows, rows_after)
        found = _predictions(policy, padded, self._expected)
        self._beyond = self._beyond + policy.count_beyond(encoded)
        self._outliers += policy.encoding.count_outliers(table)
        return {name: values[place] for name, values in found.items()}

    def _prepare(self, sheet: Sheet, found: dict[str, Array], plain: set[int], first: bool) -> Any:
        taken, basis = set(map(fold, found)), self._policy.basis
        names = [f"{name}_input" if fold(name) in taken else name for name in sheet.names]
        labels = [sheet.labels.get(name, {}) for name in sheet.names] + [{} for _ in found]
        if isinstance(basis, Arms):
            labels[-1] = dict(enumerate(basis.label(np.arange(basis.k + 1)).tolist()))
        columns = [*sheet.columns, *found.values()]
        return self._sink.prepare(Batch(sheet, [*names, *found], columns, labels, plain, first))

    def flush(self, leaving: int = 0) -> None:
        """Write on the caller's thread, where Ctrl-C can interrupt a pipe that is full."""
        while len(self._coming) > leaving:
            self._sink.write(self._coming.popleft().result())

    def finish(self) -> list[str]:
        """Warn, and return the notes."""
        for fault in self._policy.feed.faults(self._feed, self.n_rows):
            warn(*fault)
        if self._policy.card is not None:
            return note_imputed(self._missing, self.n_rows, True)
        for message in (
            *self._policy.encoding.describe_outliers(self._outliers, self.n_rows),
            *self._policy.describe_beyond(self._beyond, self.n_rows),
        ):
            warn(message, ExtrapolationWarning)
        return note_imputed(self._missing, self.n_rows, False)


@contextmanager
def _threads() -> Iterator[Executor]:
    """Give a pool that reads and formats batches. The survey warns once, so batches do not."""
    with (
        warnings.catch_warnings(action="ignore", category=DataWarning),
        ThreadPoolExecutor(min(_THREADS, resolve_threads(None))) as pool,
    ):
        yield pool


def _survey(batches: Batches, survey: Survey, draft: _Output | None) -> bool:
    """Raise whatever is wrong with a file, and return whether the `draft` is whole and right."""
    with _threads() as pool:
        for sheet, rows_after in _with_rows_after(batches.read_ahead(pool)):
            survey.add(sheet)
            if draft is not None:
                try:
                    draft.add(sheet, survey.guess(), rows_after, pool)
                except (ValueError, TypeError):  # If it is the file's fault, it comes up again.
                    draft = None
    if (right := survey.settle(batches, in_file_terms)) and draft is not None:
        draft.flush()
    return right and draft is not None


def _read_again(batches: Batches, survey: Survey, output: _Output) -> _Output:
    with _threads() as pool:
        for sheet, rows_after in _with_rows_after(batches.read_ahead(pool)):
            output.add(sheet, survey.read(sheet), rows_after, pool)
    output.flush()
    return output


def _show(lines: bytes) -> None:
    print(lines.replace(b"\r\n", b"\n").decode(), end="")


def _for_file(policy: Policy, names: list[str], expected: bool) -> Policy:
    """Return the rule without any column that it does not use, and that the file lacks."""
    folded = set(map(fold, names))
    present = [source.name for source in policy.encoding.sources if fold(source.name) in folded]
    narrow = policy.narrowed(decides=True, outcomes=expected, also=present)
    # A file with none of the rule's columns is probably the wrong file, so let it be refused.
    return narrow if narrow.encoding.sources or not policy.encoding.columns else policy


def run(options: Namespace) -> list[str]:
    check_outputs([options.rule, options.file], {"--output": options.output})
    start, policy = sink_for(options.output or "", options.decimal), policy_of(load(options.rule))
    if policy.card is not None and options.expected:
        raise ValueError("a card holds only its decisions, so it has no --expected")
    reading = ReadOptions(policy.encoding.columns, encoding=options.encoding, sheet=options.sheet)
    with open_batches(Path(options.file), reading) as batches, serial_blas():
        policy = _for_file(policy, batches.names(), options.expected)
        survey = Survey(policy.encoding, options.decimal, UNSEEN if policy.card else AVERAGED)
        to = partial(_Output, policy, options.expected)
        if options.output is None:
            _survey(batches, survey, None)
            imputed = _read_again(batches, survey, to(TextSink(_show))).finish()
            return [*batches.notes, *imputed]
        with replacing(options.output) as file:
            if not _survey(batches, survey, output := to(sink := start(file))):
                output = _read_again(batches, survey, to(sink := start(file)))
            sink.close()
    return [*batches.notes, *output.finish(), f"wrote {options.output}"]
