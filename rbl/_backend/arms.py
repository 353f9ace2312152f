"""What both backends offer in the arms family."""

from typing import NamedTuple, Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers

# keys, starts, shifts and table: group g has the rows `table[starts[g]:starts[g + 1]]`.
CellArrays = tuple[Integers, Integers, Integers, Floats]


class Grid(NamedTuple):
    """Where cells must end."""

    most: int  # cells of a group, before the window's and the walls' are added
    quantum: float  # a power of two: the window spans two each side of the median
    steps: int  # the window's cells per quantum
    low_wall: float
    high_wall: float


class Kernels(Protocol):
    def gather(self, arms: Integers, values: Floats) -> tuple[Integers, Integers, Floats]: ...
    def tally(
        self, keys: Integers, starts: Integers, values: Floats, counts: Floats | None, grid: Grid
    ) -> CellArrays: ...
    def merge(self, first: CellArrays, second: CellArrays, grid: Grid) -> CellArrays: ...
    def trim(
        self,
        values: Floats,
        weights: Floats,
        starts: Integers,
        deviation: float,
        trigger: float,
        stop: float,
    ) -> Floats: ...
    def moments(
        self, values: Floats, weights: Floats, starts: Integers, deviation: float
    ) -> Floats: ...
    def regress(
        self, rows: Floats, means: Floats, errors: Floats, taus: Floats, level: float
    ) -> tuple[Floats, Floats, Floats]: ...
    def count_wins(
        self, means: Floats, loadings: Floats, own: Floats, normals: Floats, pool: Floats
    ) -> Integers: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.arms as twins

        return twins
    with compiled_import():
        import rbl._core.arms as compiled
    return compiled
