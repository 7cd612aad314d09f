"""HTML fragments. Every value passes through `escape` here, so users' text stays text."""

from collections.abc import Iterable, Sequence
from html import escape

# Inline styles, because a notebook's page is not ours to restyle.
_CELL = "padding:.15em .9em .15em 0;background:none;text-align:"
_LABEL = "font-weight:normal;opacity:.7;white-space:nowrap;vertical-align:top"


def paragraph(text: str, style: str = "") -> str:
    return f'<p style="max-width:48em;margin:.5em 0;{style}">{escape(text)}</p>'


def notes(verdict: str, warnings: Iterable[str]) -> str:
    bar = "padding-left:.7em;border-left:3px solid "
    colour = "#2e8b57" if verdict.startswith(("Certified", "Confirmed", "Exact")) else "#d9670f"
    return paragraph(verdict, bar + colour) + "".join(
        paragraph(f"Warning: {text}", f"{bar}#d9670f") for text in warnings
    )


def fact_table(rows: Iterable[tuple[str, str]]) -> str:
    body = "".join(
        '<tr style="background:none">'
        f'<th style="{_CELL}left;{_LABEL}">{escape(label)}</th>'
        f'<td style="{_CELL}left">{escape(value)}</td></tr>'
        for label, value in rows
    )
    return f'<table style="margin:0;border-collapse:collapse">{body}</table>'


def table(cells: Sequence[Sequence[str]]) -> str:
    """The first row is the heading."""

    def line(row: Sequence[str], tag: str) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="{_CELL}right">{escape(cell)}</{tag}>' for cell in row)
            + "</tr>"
        )

    body = "".join(line(row, "td") for row in cells[1:])
    return f'<table style="margin:0;border-collapse:collapse">{line(cells[0], "th")}{body}</table>'


def card(title: str, *fragments: str) -> str:
    return f"<div>{paragraph(title, 'font-weight:600')}{''.join(fragments)}</div>"


def folded(title: str, fragment: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{fragment}</details>"
