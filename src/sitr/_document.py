"""Headings, paragraphs and tables that print as text and render as HTML."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

WIDTH = 88


def number(value: float, like: float | None = None) -> str:
    """Format to the precision of `like`, such as a standard error, or else to three digits."""
    if not math.isfinite(value):
        return "-"
    digits = 2 if like and math.isfinite(like) else 3
    size = abs(like if digits == 2 and like else value)
    if size == 0:
        return "0"
    value = 0.0 if abs(value) < 1e-9 * size else value  # It is only rounding error.
    decimals = digits - 1 - math.floor(math.log10(size))
    if decimals > 6 or abs(value) >= 1e9:
        return f"{value:.3g}"
    return f"{round(value, max(decimals, 0)) + 0.0:.{max(decimals, 0)}f}"


def pvalue(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.{3 if value < 0.1 else 2}f}"


def strength_of(p: float) -> Literal["strong", "moderate", "weak"]:
    """Grade the evidence of a test that rejects."""
    return "strong" if p < 0.001 else "moderate" if p < 0.01 else "weak"


def plain_pvalue(value: float) -> str:
    """Format it for a table."""
    return pvalue(value).removeprefix("p ").removeprefix("= ") if math.isfinite(value) else "-"


def interval(low: float, high: float, se: float) -> str:
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    return f"{number(low, se)} to {number(high, se)}"


def with_interval(value: float, low: float, high: float, se: float) -> str:
    return f"{number(value, se)} ({interval(low, high, se)})"


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def listed(items: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (
        len(items) > most
    )


def printable(text: str) -> str:
    """Blank the control characters in a user's label, which could drive a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def shorten(text: str, width: int) -> str:
    half = (width - 2) // 2
    return text if len(text) <= width else f"{text[: width - 2 - half]}..{text[-half:]}"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        while sum(widths) + 2 * len(widths) > WIDTH and max(widths) > 4:
            widths[widths.index(max(widths))] -= 1
        return "\n".join(
            "".join(
                f"  {shorten(cell, width):{'>' if j else '<'}{width}}"
                for j, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Listing:
    """Lines whose indentation matters."""

    lines: Sequence[str]

    def text(self) -> str:
        return "\n".join(f"  {printable(line)}" for line in self.lines)

    def html(self) -> str:
        return "<pre>{}</pre>".format("\n".join(escape(printable(line)) for line in self.lines))


Block = str | Table | Listing


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]

    def text(self) -> str:
        parts = [
            block.text()
            if not isinstance(block, str)
            else textwrap.fill(printable(block), WIDTH, initial_indent="  ", subsequent_indent="  ")
            for block in self.blocks
        ]
        return "\n".join([textwrap.fill(printable(self.title), WIDTH), *parts])

    def html(self, level: int = 4) -> str:
        parts = [f"<p>{escape(b)}</p>" if isinstance(b, str) else b.html() for b in self.blocks]
        return f"<h{level}>{escape(self.title)}</h{level}>{''.join(parts)}"


class Printable:
    """Shows its sections as text, and as HTML in a notebook."""

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections())

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        body = "".join(section.html() for section in self._sections())
        return f'<div class="sitr tex2jax_ignore mathjax_ignore">{body}</div>'


def sections_of(result: Printable) -> Sequence[Section]:
    return result._sections()
