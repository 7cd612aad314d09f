"""HTML fragments. Every value passes through `escape` here, so users' text stays text."""

import html
import re
from collections.abc import Iterable, Sequence

from dacv._results.display.plain import printable

# Inline styles, because a notebook's page is not ours to restyle.
_CELL = "padding:.2em 1.1em .2em 0;background:none;text-align:"
_LABEL = "font-weight:normal;opacity:.7;white-space:nowrap;vertical-align:top"
_LONG = 20
_JOINT = re.compile(r"(?<=[^\W_]_)(?=[^\W_])")
_FIGURE = re.compile(r"(?:[-+0-9.,e%]|inf(?:inity)?|nan| to )*")


def escape(text: object) -> str:
    return html.escape(printable(text))


def _breakable(text: str) -> str:
    """A long name may wrap after an underscore, which is where its words end."""
    return _JOINT.sub("<wbr>", escape(text)) if len(text) > _LONG else escape(text)


def paragraph(text: str, style: str = "") -> str:
    return f'<p style="max-width:48em;margin:.5em 0;{style}">{escape(text)}</p>'


def _barred(text: str, is_good: bool = False) -> str:
    colour = "#2e8b57" if is_good else "#d9670f"
    return paragraph(text, f"padding-left:.7em;border-left:3px solid {colour}")


def verdict(text: str) -> str:
    return _barred(text, text.startswith(("Certified", "Confirmed", "Exact")))


def warnings(texts: Iterable[str]) -> str:
    return "".join(_barred(f"Warning: {text}") for text in texts)


def notes(judgement: str, texts: Iterable[str]) -> str:
    return verdict(judgement) + warnings(texts)


def fact_table(rows: Iterable[tuple[str, str]]) -> str:
    body = "".join(
        '<tr style="background:none">'
        f'<th style="{_CELL}left;{_LABEL}">{escape(label)}</th>'
        f'<td style="{_CELL}left">{_breakable(value)}</td></tr>'
        for label, value in rows
    )
    return f'<table style="margin:0;border-collapse:collapse">{body}</table>'


def _kind(column: Sequence[str], side: str) -> str:
    """A long name wraps, but is not squeezed to a word on each line. A span wraps on a phone."""
    if side == "right":
        return ' class="span"' * any(" to " in cell for cell in column)
    return ' class="long"' * (max(map(len, column), default=0) > _LONG)


def table(cells: Sequence[Sequence[str]], bars: Sequence[float] = ()) -> str:
    """The first row is the heading. Any `bars`, from -1 to 1, are drawn in a last column."""
    columns = list(zip(*cells, strict=True))
    sides = ["right" if all(map(_FIGURE.fullmatch, column[1:])) else "left" for column in columns]
    kinds = [_kind(column[1:], side) for column, side in zip(columns, sides, strict=True)]

    def line(row: Sequence[str], tag: str, end: str) -> str:
        styled = zip(row, sides, kinds, strict=True)
        inner = (
            f'<{tag}{k} style="{_CELL}{side}">{_breakable(c)}</{tag}>' for c, side, k in styled
        )
        return f"<tr>{''.join(inner)}{end}</tr>"

    ends = list(map(_bar, bars)) or [""] * len(cells[1:])
    head = line(cells[0], "th", '<td class="bar"></td>' * bool(len(bars)))
    body = "".join(line(row, "td", end) for row, end in zip(cells[1:], ends, strict=True))
    style = "margin:0;border-collapse:collapse"
    return f'<table class="listing" style="{style}"><thead>{head}</thead>{body}</table>'


def _bar(share: float) -> str:
    place = f"margin-left:{50 + 50 * min(share, 0):.1f}%;width:{50 * abs(share):.1f}%"
    return (
        f'<td class="bar"><div class="{"down" if share < 0 else "up"}" style="{place}"></div></td>'
    )


def card(title: str, *fragments: str) -> str:
    return f"<div>{paragraph(title, 'font-weight:600')}{''.join(fragments)}</div>"


def folded(title: str, fragment: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{fragment}</details>"
