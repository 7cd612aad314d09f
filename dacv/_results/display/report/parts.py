"""The pieces that the report's sections are made of."""

import base64
import io
from collections.abc import Callable
from typing import Any

from dacv._errors import require
from dacv._results.display.markup import escape
from dacv._storage.quiet import ignoring

#: The length of a listing.
LISTED = 10
# The browser then draws the text: sharply at any width, and in any script.
_MISSING_GLYPHS = "Glyph .* missing|Matplotlib currently does not support"
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "dacv"}


def quiet(text: str) -> str:
    return f'<p class="quiet">{escape(text)}</p>' if text else ""


def section(title: str, *fragments: str) -> str:
    """Nothing, if it has nothing to show."""
    body = "".join(fragments)
    return body and f"<section><h2>{escape(title)}</h2>{body}</section>"


def grid(*fragments: str) -> str:
    body = "".join(fragments)
    return body and f'<div class="grid">{body}</div>'


def part(title: str, fragment: str, note: str = "") -> str:
    return f'<div><h3>{escape(title)}</h3><div class="scroll">{fragment}</div>{quiet(note)}</div>'


def figure(draw: Callable[[Any], Any], caption: str, size: tuple[float, float] = (5, 4)) -> str:
    """`draw` is given the axes. A wide figure scrolls on a phone, and so stays legible."""
    styles = require("matplotlib.style", "plot", "The report")
    image = io.BytesIO()
    # In this order, so that the lock on the warnings also guards Matplotlib's settings.
    with ignoring(_MISSING_GLYPHS), styles.context(["default", _SVG]):
        page = require("matplotlib.figure", "plot", "The report").Figure(size, layout="constrained")
        title = draw(page.subplots()).get_title("left")
        page.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    least = 4.5 * size[0] if size[0] > 6 else 0
    style = f"min-width:{least:.0f}rem;max-width:{6.5 * size[0]:.0f}rem"
    return (
        f'<figure><div class="scroll"><img alt="{escape(title)}" style="{style}" src="{source}">'
        f"</div><figcaption>{escape(caption)}</figcaption></figure>"
    )
