"""The page's frame, and figures that need no other file."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from html import escape
from typing import Any
from zlib import crc32

from sitr._document import Printable, printable, sections_of
from sitr._extras import import_extra

_DRAWING = threading.Lock()  # matplotlib's settings, and Python's filters of warnings, are global.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 46rem;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; margin: 0; }
h2 { font-size: 1.3rem; margin-top: 2.5rem; border-bottom: 2px solid #0072b2; }
h3 { font-size: 1.05rem; margin: 1.8rem 0 0.4rem; }
h2, h3 { break-after: avoid; }
h1 + p { color: #555; margin: 0.3rem 0 0.8rem; }
dl { display: grid; grid-template-columns: 9.5rem 1fr; margin: 0; border-bottom: 1px solid #ccc; }
dt, dd { margin: 0; padding: 0.45rem 0; border-top: 1px solid #ccc; }
dt { color: #005a8c; font-weight: 600; padding-right: 1rem; }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e3e3; }
td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal; }
pre { border: 1px solid #ccc; padding: 0.7rem 1rem; white-space: pre-wrap; }
figure { margin: 1rem 0; }
figure, pre, table { break-inside: avoid; }
svg { width: 100%; stroke-linejoin: round; }
figcaption { color: #555; font-size: 0.9rem; }
@media (max-width: 34rem) {
  body { font-size: 15px; margin-top: 1rem; }
  dl { display: block; }
  dt { padding-bottom: 0; }
  dd { border: 0; padding-top: 0; }
  th, td { padding: 0.2rem 0.3rem; font-size: 0.8rem; white-space: normal; }
}
@media print {
  body { font-size: 10.5pt; margin: 0 auto; }
  td { white-space: normal; }
  svg { max-height: 20cm; }
  p:has(+ table) { break-after: avoid; }
}
"""


def _drawn(draw: Callable[..., Any], panels: bool, width: float) -> str:
    matplotlib, image = import_extra("matplotlib", "plot"), io.StringIO()
    style = import_extra("matplotlib.style", "plot")
    # The browser sets the text, so it can be searched, and any script shows.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "sitr"}
    with (
        _DRAWING,
        style.context("default"),
        matplotlib.rc_context(settings),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = import_extra("matplotlib.figure", "plot").Figure(
            (width, 3.6), layout="constrained"
        )
        draw(**{"figure": figure} if panels else {"ax": figure.subplots()})
        # Otherwise saving would draw it all once more, only to lay it out.
        import_extra("matplotlib.backends.backend_svg", "plot").FigureCanvasSVG(figure)
        figure.set_dpi(72)
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(image, format="svg", metadata=metadata)
    return image.getvalue()


def figure(draw: Callable[..., Any], caption: str, panels: bool = False, width: float = 6.4) -> str:
    """`draw` takes `ax`, or for `panels` a `figure`. The narrower, the larger its text looks."""
    head, _, body = (drawn := _drawn(draw, panels, width))[drawn.index("<svg") :].partition(">")
    # Within a page, its style sheet would reach everything, and its ids would clash with others'.
    body, prefix = re.sub(r"<style.*?</style>", "", body, count=1), f"f{crc32(body.encode()):x}-"
    body = re.sub(
        r"<[^>]*>", lambda tag: re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}", tag[0]), body
    )
    box, caption = re.findall(r'viewBox="[^"]*"', head)[0], escape(printable(caption))
    return (
        f'<figure><svg {box} style="max-width: {7 * width:.0f}rem" role="img" '
        f'aria-label="{caption}">{body}<figcaption>{caption}</figcaption></figure>'
    )


def paragraph(text: str) -> str:
    return f"<p>{escape(printable(text))}</p>"


def sections(result: Printable) -> list[str]:
    return [section.html(3) for section in sections_of(result)]


def page(title: str, parts: list[str]) -> str:
    title, body = escape(title), "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{title}</h1>\n{body}\n</main></body></html>\n"
    )
