"""Rows at the edges of a table that hold no answer: units under the header, and a total."""

import math
import re

import numpy as np

from rbl.simulation._numbers import is_blank, is_number
from rbl.simulation._types import Floats

MOST_UNIT_ROWS = 3  # Survey tools write the question and an identifier under a column's name.

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_AMOUNT = re.compile(r"\D*\d[\d.,' ]*\D*")
_BRACKETED = re.compile(r"[(\[].*[)\]]")


def holds_units(reward: str, levels: list[str], below: list[set[str]]) -> bool:
    """Say whether a row describes the columns, given each factor's levels in the rows below it.

    An answer with a mistyped reward shares a level with other answers, or holds an amount, such
    as $12. An answer with a blank reward has levels of the same kind as theirs.
    """
    named = [(level, others) for level, others in zip(levels, below, strict=True) if level]
    if is_number(reward) or any(level in others for level, others in named):
        return False
    if is_blank(reward):
        return any(
            _BRACKETED.fullmatch(level) or (not is_number(level) and all(map(is_number, others)))
            for level, others in named
        )
    return not (named and _AMOUNT.fullmatch(reward))


def ends_in_total(last_row: list[str], columns: list[list[str]], rewards: Floats) -> bool:
    """Say whether the last row sums those above it, under a label or a blank of its own."""
    labelled = any(_TOTAL.fullmatch(cell.strip()) for cell in last_row)
    unnamed = any(not column[-1] and column.count("") == 1 for column in columns)
    if len(rewards) < 3 or not (labelled or unnamed):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return math.isclose(np.nansum(rewards[:-1]), rewards[-1], rel_tol=1e-3)
