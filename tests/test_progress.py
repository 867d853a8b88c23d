"""A slow fit shows its stages on a terminal, and nowhere else."""

import io
import sys
import threading
import time

import pytest
from fits import fit_to, simulate

from sitr import _progress
from sitr.fitting import _fit


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"),
    [(True, 0.01, True), (False, 0.01, False), (True, 600, False)],
)
def test_stages_are_shown_when_slow_and_on_a_terminal(monkeypatch, terminal, patience, shown):
    cross_fit, stream = _fit.cross_fit, Stream(terminal)
    monkeypatch.setattr(_fit, "cross_fit", lambda *given: time.sleep(0.2) or cross_fit(*given))
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream)
    fit_to(simulate("sim3", 600, 0))
    assert "sitr: cross-fitting (1 of 6)" in stream.getvalue() if shown else stream.getvalue() == ""


def test_a_fit_needs_no_terminal_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(sys, "stderr", object())
    before = set(threading.enumerate())
    fit_to(simulate("sim3", 13_000, 0), n_jobs=2)
    assert set(threading.enumerate()) <= before
