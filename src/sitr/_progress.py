"""Progress on standard error. Unasked, it appears only once the work has proved slow."""

import sys

from tqdm.auto import tqdm

_PATIENCE = 2.0  # seconds


def progress_bar(name: str, total: int, wanted: bool | None, **style: object) -> tqdm:
    return tqdm(
        total=total,
        desc=name,
        file=sys.stderr,
        disable=wanted is not None and not wanted,
        mininterval=0.1 if on_terminal() else 5,  # A log keeps every redraw.
        delay=_PATIENCE if wanted is None else 0,
        **style,
    )


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Stages:
    """A line that names the stage of a slow fit, on a terminal."""

    def __init__(self, names: tuple[str, ...]):
        self._names = names
        layout = "{desc} ({n} of {total}) {bar:20} {elapsed}"
        wanted = None if on_terminal() else False
        self._bar = progress_bar(
            "sitr", len(names), wanted, bar_format=layout, leave=False, miniters=0
        )

    def __call__(self, name: str) -> None:
        self._bar.set_description_str(f"sitr: {name}", refresh=False)
        self._bar.update(self._names.index(name) + 1 - self._bar.n)

    def close(self) -> None:
        self._bar.close()
