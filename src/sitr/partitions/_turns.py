"""Steps that take turns, so that their questions can be answered together.

Each runs until it asks for sums. When all are waiting, one pass answers them, and they go on. A
thread only keeps a step's place: one runs at a time, in a fixed order.
"""

import threading
from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import Any

Answerer = Callable[[list[Any]], list[Any]]

_turn: ContextVar["_Turn | None"] = ContextVar("turn", default=None)


class _Abandoned(BaseException):
    """Ends a step whose answers will never come."""


class _Turn:
    def __init__(self, step: Callable[[], Any]):
        self.result: Any = None
        self.error: BaseException | None = None
        self._questions: SimpleQueue[list[Any]] = SimpleQueue()
        self._answers: SimpleQueue[list[Any] | None] = SimpleQueue()
        threading.Thread(target=copy_context().run, args=(self._run, step), daemon=True).start()

    def _run(self, step: Callable[[], Any]) -> None:
        _turn.set(self)
        try:
            self._wait()
            self.result = step()
        except BaseException as error:
            self.error = error
        self._questions.put([])

    def _wait(self) -> list[Any]:
        if (answers := self._answers.get()) is None:
            raise _Abandoned
        return answers

    def ask(self, questions: list[Any]) -> list[Any]:
        self._questions.put(questions)
        return self._wait()

    def resume(self, answers: list[Any]) -> list[Any]:
        """Return its next questions, or none if it has ended."""
        self._answers.put(answers)
        questions = self._questions.get()
        if self.error is not None:
            raise self.error
        return questions

    def abandon(self) -> None:
        self._answers.put(None)


def ask(questions: list[Any], answer: Answerer) -> list[Any]:
    """Answer now; or, within a step that is taking turns, along with the other steps' questions."""
    turn = _turn.get()
    return answer(questions) if turn is None else turn.ask(questions)


def take_turns(steps: Iterable[Callable[[], Any]], answer: Answerer) -> list[Any]:
    turns = [_Turn(step) for step in steps]
    try:
        waiting = {turn: turn.resume([]) for turn in turns}
        while questions := [own for each in waiting.values() for own in each]:
            answers = iter(ask(questions, answer))
            waiting = {
                turn: turn.resume([next(answers) for _ in own])
                for turn, own in waiting.items()
                if own
            }
    finally:
        for turn in turns:
            turn.abandon()
    return [turn.result for turn in turns]
