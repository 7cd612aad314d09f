"""Numbers, users' names and tables as plain text."""

import textwrap
from typing import Any

import numpy as np

#: A table: its headings, and then its rows.
Cells = list[list[str]]


def number(value: float) -> str:
    return f"{value:.5g}"


def rough(value: float) -> str:
    """Two digits, as for a standard error."""
    return f"{float(f'{value:.2g}'):,g}"


def span(ends: tuple[float, float]) -> str:
    return " to ".join(number(end).replace("inf", "infinity") for end in ends)


def percent(share: float) -> str:
    """With enough digits that it rounds neither to nothing nor to all."""
    margin = min(abs(share), abs(1 - share))
    return f"{share:,.{1 if margin >= 0.01 or not margin else 2 if margin >= 0.001 else 4}%}"


def penalty(lam: Any) -> str:
    if isinstance(lam, dict):
        return "by term" if lam else "none"
    if not np.ndim(lam):
        return f"{lam:.4g}"
    return f"each response's own, from {lam.min():.3g} to {lam.max():.3g}"


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def shortened(text: str, most: int = 36) -> str:
    """Without its middle, since related names tend to differ at one end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def cells(columns: dict[str, list[str]]) -> Cells:
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def aligned(table: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in table)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def as_text(title: str, rows: list[tuple[str, str]], paragraphs: list[str], *tables: str) -> str:
    width = max(len(label) for label, _ in rows)
    table = "\n".join(f"  {label:<{width}}  {printable(value)}" for label, value in rows)
    return "\n\n".join(
        [
            f"{title}\n{table}",
            *tables,
            *(
                textwrap.fill(printable(p), 88, break_on_hyphens=False, break_long_words=False)
                for p in paragraphs
            ),
        ]
    )
