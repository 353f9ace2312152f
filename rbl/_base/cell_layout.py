"""How both backends lay out a summary of reports."""

from typing import NamedTuple

from rbl._base.arrays import Floats, Integers

# A group's key is its arm, then so many bits of a code for the pulls behind each of its reports.
CODE_BITS = 16

# keys, starts, shifts and table: group g has the rows `table[starts[g]:starts[g + 1]]`.
CellArrays = tuple[Integers, Integers, Integers, Floats]


class Grid(NamedTuple):
    """Where cells must end."""

    most: int  # cells of a group, before the window's and the walls' are added
    quantum: float  # a power of two: the window spans two each side of the median
    steps: int  # the window's cells per quantum
    low_wall: float
    high_wall: float
