"""A line on the terminal that names the stage of a slow fit, and counts its seconds."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

PATIENCE = 2.0  # seconds before progress is shown, unless the user asked for it
_TICK = 0.25


def has_console() -> bool:
    """Whether standard error can be written to. A windowed program has none."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def on_terminal() -> bool:
    with suppress(AttributeError, ValueError):  # Standard error may be absent, a logger, or closed.
        return sys.stderr.isatty()
    return False


@contextmanager
def show_stages(
    names: tuple[str, ...], detail: Callable[[], str] = str
) -> Iterator[Callable[[str], object]]:
    """Yield a function that takes each stage's name as it starts. The line is erased at the end."""
    reached, done, start = [names[0]], threading.Event(), time.monotonic()

    def draw() -> None:
        width = 0
        while not done.wait(_TICK if width else PATIENCE):
            name, seconds = reached[-1], time.monotonic() - start
            line = (
                f"sitr: {name} ({names.index(name) + 1} of {len(names)}), {detail()}{seconds:.0f} s"
            )
            print(
                "\r" + line.ljust(width := max(width, len(line))),
                end="",
                file=sys.stderr,
                flush=True,
            )
        print(f"\r{' ' * width}\r" if width else "", end="", file=sys.stderr, flush=True)

    drawer = threading.Thread(target=draw, daemon=True)
    if on_terminal():
        drawer.start()
    try:
        yield reached.append
    finally:
        done.set()
        if drawer.ident:
            drawer.join()


@contextmanager
def show_passes(
    names: tuple[str, ...], say: Callable[[str], object]
) -> Iterator[tuple[Callable[[str], object], Callable[[int], object]]]:
    """As `show_stages`, but also yield a function that takes each pass's number as it starts.

    If standard error is not a terminal, each pass is reported through `say` instead.
    """
    reached, passes = [names[0]], [0]

    def count(number: int) -> None:
        passes.append(number)
        if not on_terminal():
            say(f"pass {number}: {reached[-1]}")

    with show_stages(names, lambda: f"pass {passes[-1]}, ") as stage:

        def reach(name: str) -> None:
            reached.append(name)
            stage(name)

        yield reach, count
