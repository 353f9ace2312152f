"""Read a column of numbers written with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Mapping

from rbl.simulation._cells import quoted

_BLANK = {"", "na", "n/a", "#n/a", "nan", "null"}
_WORDS = {"true": 1.0, "false": 0.0}
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_MARK_NAMES = {".": "a decimal point", ",": "a decimal comma"}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other}'\u2019\s])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_blank(cell: str) -> bool:
    """Say whether a trimmed cell is empty or a usual mark for a missing value."""
    return cell.lower() in _BLANK


def is_number(cell: str) -> bool:
    """Say whether a trimmed cell is a number with either decimal mark."""
    return not is_blank(cell) and any(_parse(cell, mark) is not None for mark in _GRAMMARS)


def parse_column(
    lines: Mapping[str, int], column: str, decimal: str | None, separator: str
) -> dict[str, float]:
    """Return the value of each distinct cell, given the line that it first appears on.

    One decimal mark must fit the whole column. If both fit and give different values, as for
    1,234, the column is ambiguous.
    """
    readings: dict[str, dict[str, float]] = {mark: {} for mark in decimal or ".,"}
    proof = ""

    def place(cell: str) -> str:
        return f"line {lines[cell]} has {quoted(cell)} in column {quoted(column)}"

    for cell in lines:
        values = {m: value for m in readings if (value := _parse(cell, m)) is not None}
        if not values:
            if not is_number(cell):
                raise ValueError(f"{place(cell)}, which is not a finite number")
            expected = _MARK_NAMES[next(iter(readings))]
            raise ValueError(f"{place(cell)}, but {proof or 'the decimal option'} sets {expected}")
        if len(values) < len(readings):
            readings = {mark: readings[mark] for mark in values}
            proof = f"{quoted(cell)} on line {lines[cell]}"
        for mark, value in values.items():
            readings[mark][cell] = value

    if len(readings) == 2:
        for cell, value in readings["."].items():
            # Where commas separate the columns, a point is a decimal point.
            settled = separator == "," and "," not in cell
            if not settled and not is_blank(cell) and value != readings[","][cell]:
                raise ValueError(
                    f"{place(cell)}, which could be {value:g} or {readings[','][cell]:g}; "
                    "set the decimal option to '.' or ','"
                )
    return next(iter(readings.values()))


def _parse(cell: str, mark: str) -> float | None:
    if is_blank(cell):
        return math.nan
    text = cell.translate(_TO_ASCII).lower()
    if not (match := _GRAMMARS[mark].fullmatch(text)):
        return _WORDS.get(text)
    if match["group"]:
        text = text.replace(match["group"], "")
    value = float(text.replace(mark, "."))
    return value if math.isfinite(value) else None
