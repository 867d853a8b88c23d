"""The page's frame, and figures that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

from sitr._document import Printable, sections_of
from sitr._extras import import_extra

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
img { width: 100%; }
figcaption { color: #555; font-size: 0.9rem; }
@media (max-width: 34rem) {
  body { font-size: 15px; margin-top: 1rem; }
  dl { display: block; }
  dt { padding-bottom: 0; }
  dd { border: 0; padding-top: 0; }
  th, td { padding: 0.2rem 0.3rem; font-size: 0.8rem; white-space: normal; }
}
@media print { body { font-size: 10.5pt; margin: 0 auto; } td { white-space: normal; } }
"""


def figure(draw: Callable[..., Any], caption: str, panels: bool = False, width: float = 6.4) -> str:
    """`draw` takes `ax`, or for `panels` a `figure`. The narrower, the larger its text looks."""
    matplotlib, image = import_extra("matplotlib", "plot"), io.BytesIO()
    # The browser sets the text, so a script that matplotlib's font lacks still shows.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sitr"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = import_extra("matplotlib.figure", "plot").Figure(
            (width, 3.6), layout="constrained"
        )
        draw(**{"figure": figure} if panels else {"ax": figure.subplots()})
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}" style="max-width: {7 * width:.0f}rem">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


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
