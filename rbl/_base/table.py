"""Print results as tables of text and numbers."""

import math
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from rbl._base.printable import printable

ROWS_SHOWN = 20
_CELL_LIMIT = 60  # characters
_DIGITS, _MOST_DIGITS = 4, 15
_ROUNDING = 1e-13  # beside 1, what some hundred operations on float64 leave of a zero
_PLAIN_EXPONENTS = range(-5, 15)


def column_names(data: Any) -> tuple[Hashable, ...] | None:
    """Return the labels of a data frame's columns, or None for anything else."""
    columns = getattr(data, "columns", None)
    return tuple(columns) if isinstance(columns, Iterable) else None


def figures(values: Iterable[float], *, scale: float | None = None) -> list[str]:
    """Write numbers of one unit with four digits, or as many as tell neighbours apart.

    What is only rounding error beside `scale` is written as 0. By default `scale` is the largest
    finite magnitude among the values.

    Examples
    --------
    >>> figures([0.25, -1.393e-17, 1234567.8])
    ['0.2500', '0', '1,234,568']
    >>> figures([1999.96, 1999.92, 2000.01])
    ['1,999.96', '1,999.92', '2,000.01']
    """
    numbers = [float(value) for value in values]
    if scale is None:
        scale = max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)
    noise = _ROUNDING * scale
    numbers = [0.0 if abs(x) <= noise else x for x in numbers]
    return [_figure(x, [abs(x - y) for y in numbers if abs(x - y) > noise]) for x in numbers]


def render(
    headings: Sequence[str], rows: Iterable[Sequence[object]], *, more: int = 0, noun: str = "rows"
) -> str:
    """Lay out a table: names in the first column, and the others aligned to the right.

    Every cell is shown as text that a terminal will not obey. `more` counts the rows left out.
    """
    cells = [[printable(str(cell), _CELL_LIMIT) for cell in row] for row in (headings, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]))
    if more > 0:
        lines.append(f"... and {more:,} more {noun}")
    return "\n".join(lines)


def _figure(value: float, gaps: list[float]) -> str:
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    exponent = math.floor(math.log10(abs(value)))
    nearest = min([abs(value), *gaps])
    digits = min(max(_DIGITS, exponent - math.floor(math.log10(nearest)) + 1), _MOST_DIGITS)
    if exponent in _PLAIN_EXPONENTS:
        return f"{value:,.{max(0, digits - 1 - exponent)}f}"
    return f"{value:.{digits - 1}e}"


def _width(text: str) -> int:
    """Count the cells that a terminal gives to `text`."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )
