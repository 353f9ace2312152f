"""Find named columns in a text table as people and spreadsheets save it, and read them."""

import csv
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

import rbl
from rbl import checks
from rbl.simulation._cells import Spellings, quoted, trim
from rbl.simulation._decoding import read_text
from rbl.simulation._levels import Combinations
from rbl.simulation._margins import MOST_UNIT_ROWS, ends_in_total, holds_units
from rbl.simulation._numbers import is_blank, is_number, parse_column
from rbl.simulation._types import Floats

_SEPARATORS = ",;\t|"
_HEADER_LINES = 100
_LISTED_COLUMNS = 40
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SPACE_AFTER_QUOTE = re.compile(r'" +')


@dataclass(frozen=True)
class _Header:
    cells: list[str]
    separator: str
    lines_above: int

    @property
    def names(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def read_table(
    path: str | os.PathLike[str],
    reward: str,
    factors: Sequence[str],
    source: str | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[dict[str, list[str]], Floats, list[str] | None]:
    """Return the factors' columns as text, the rewards with NaN for a blank, and the sources."""
    factors = [factors] if isinstance(factors, str) else list(factors)
    wanted = [reward, *factors, *([] if source is None else [source])]
    if not all(isinstance(name, str) for name in wanted):
        raise TypeError("reward, factors and source must be column names")
    if not factors or not all(map(trim, wanted)):
        raise ValueError("reward and factors must each name a column, and no name may be blank")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))

    text = read_text(path, encoding)
    header = _find_header(text, wanted)
    at_reward, *at_texts = _positions(header, wanted)
    names = [header.cells[position] for position in at_texts[: len(factors)]]
    combinations = Combinations(names)
    spellings = {position: Spellings() for position in (at_reward, *at_texts)}
    columns: list[list[str]] = [[] for _ in spellings]
    lines: list[int] = []
    for line, row in _rows(text, header):
        lines.append(line)
        cell, *levels = cells = [spelled[row[at]] for at, spelled in spellings.items()]
        if not is_blank(cell) and (len(lines) > MOST_UNIT_ROWS or is_number(cell)):
            combinations.number(tuple(levels[: len(names)]))  # Refuses too many levels early.
        for column, entry in zip(columns, cells, strict=True):
            column.append(entry)
    if not lines:
        raise ValueError("the table has a header but no rows")

    notes = []
    for _ in range(min(MOST_UNIT_ROWS, len(lines) - 1)):
        cell, *levels = (column[0] for column in columns[: 1 + len(names)])
        if not holds_units(cell, levels, [set(c[1:]) for c in columns[1 : 1 + len(names)]]):
            break
        shown = ", ".join(quoted(entry) for entry in (*levels, cell) if entry)
        notes.append(f"skipped line {lines[0]}, which looks like a row of units: {shown}")
        lines, columns = lines[1:], [column[1:] for column in columns]

    cells, *columns = columns
    first_lines: dict[str, int] = {}
    for line, cell in zip(lines, cells, strict=True):
        first_lines.setdefault(cell, line)
    values = parse_column(first_lines, header.cells[at_reward], decimal, header.separator)
    rewards = np.array([values[cell] for cell in cells])
    if ends_in_total(row, columns[: len(names)], rewards):
        notes.append(f"left out line {lines[-1]}, which holds the total of the rows above it")
        columns, rewards = [column[:-1] for column in columns], rewards[:-1]
    for note in notes:
        warnings.warn(note, rbl.DataWarning, stacklevel=3)
    return dict(zip(names, columns, strict=False)), rewards, None if source is None else columns[-1]


def _fold(name: str) -> str:
    folded = unicodedata.normalize("NFKC", trim(name)).casefold()
    return " ".join(folded.replace("_", " ").split()) or folded


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _find_header(text: str, wanted: list[str]) -> _Header:
    """Return the first row that holds every wanted name, or else the likeliest header."""
    lines = list(islice(_lines(text), _HEADER_LINES))
    keys = set(map(_fold, wanted))
    candidates: list[tuple[int, _Header]] = []
    # Each line gets a fresh parser, so that a lone quote in a title cannot swallow the header.
    for start in range(len(lines)):
        for separator in _SEPARATORS:
            try:
                row = next(csv.reader(lines[start:], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            header = _Header([trim(cell) for cell in row], separator, start)
            found = len(keys.intersection(map(_fold, header.names)))
            if found == len(keys):
                return header
            if header.names:
                candidates.append((found, header))
    if not candidates:
        raise ValueError("the file has no header row" if text.strip() else "the file is empty")

    shapes = Counter((header.separator, len(header.cells)) for _, header in candidates)

    def likelihood(candidate: tuple[int, _Header]) -> tuple[int, ...]:
        found, header = candidate
        alike = shapes[header.separator, len(header.cells)]
        return len(header.names) > 1, found, alike, 2 * len(header.names) > len(header.cells)

    return max(candidates, key=likelihood)[1]


def _positions(header: _Header, wanted: list[str]) -> list[int]:
    positions: list[int] = []
    for name in wanted:
        exact = [i for i, cell in enumerate(header.cells) if cell == trim(name)]
        matches = exact or [i for i, cell in enumerate(header.cells) if _fold(cell) == _fold(name)]
        if not matches:
            listed = ", ".join(map(quoted, header.names[:_LISTED_COLUMNS]))
            if len(header.names) > _LISTED_COLUMNS:
                listed += f" and {len(header.names) - _LISTED_COLUMNS:,} more"
            raise ValueError(f"there is no column {quoted(name)}; the columns are {listed}")
        if len(matches) > 1:
            raise ValueError(
                f"columns {matches[0] + 1} and {matches[1] + 1} are both named {quoted(name)}; "
                "rename one"
            )
        if matches[0] in positions:
            raise ValueError(
                f"column {quoted(name)} is named twice among reward, factors and source"
            )
        positions += matches
    return positions


def _records(text: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Yield each record from the header on, with the number of the line that it starts on."""
    taken: list[str] = []

    def source() -> Iterator[str]:
        for line in islice(_lines(text), header.lines_above, None):
            taken.append(line)
            yield line

    number = header.lines_above + 1
    try:
        for row in csv.reader(source(), delimiter=header.separator, skipinitialspace=True):
            if len(taken) > 1:
                # The lenient parser lets an unclosed quote swallow the rows below it.
                tight = (_SPACE_AFTER_QUOTE.sub('"', line) for line in taken)
                next(
                    csv.reader(
                        tight, delimiter=header.separator, skipinitialspace=True, strict=True
                    )
                )
            yield number, row
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        cause = "opens a quote that is not closed" if len(taken) > 1 else f"is unreadable: {error}"
        raise ValueError(f"line {number} {cause}") from None


def _rows(text: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows below the header that are not empty, checking that their cells line up."""
    width = max(i for i, cell in enumerate(header.cells) if cell) + 1
    for line, row in islice(_records(text, header), 1, None):
        if not "".join(row).strip().strip("\0\x1a"):
            continue
        if len(row) != len(header.cells) and (len(row) < width or "".join(row[width:]).strip()):
            advice = "complete or delete it"
            if len(row) > width:
                advice = f"put quotes around a cell that holds {quoted(header.separator)}"
            raise ValueError(
                f"line {line} does not match the header's {width} columns: it has {len(row)}, "
                f"starting with {quoted(row[0])}; {advice}"
            )
        yield line, row
