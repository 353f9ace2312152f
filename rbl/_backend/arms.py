"""What both backends offer in the arms family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CellArrays, Grid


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
