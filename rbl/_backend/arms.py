"""What both backends offer in the arms family."""

from functools import cache
from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arm_model import Components
from rbl._base.arrays import Flags, Floats, Integers
from rbl._base.cell_layout import CellArrays, Grid


class Kernels(Protocol):
    def tally(
        self, keys: Integers, starts: Integers, values: Floats, counts: Floats | None, grid: Grid
    ) -> CellArrays: ...
    def merge(self, first: CellArrays, second: CellArrays, grid: Grid) -> CellArrays: ...
    def unpack(self, cells: CellArrays, n_arms: int) -> tuple[Integers, Floats, Floats, Floats]: ...
    def count(self, arms: Integers, n_arms: int) -> Integers: ...
    def summarise(
        self, arms: Integers, values: Floats, n_arms: int, grid: Grid, threads: int
    ) -> CellArrays: ...
    def trim(
        self,
        values: Floats,
        weights: Floats,
        starts: Integers,
        deviation: float,
        trigger: float,
        stop: float,
        near: float,
    ) -> tuple[Floats, float]: ...
    def read(
        self,
        values: Floats,
        kept: Floats,
        starts: Integers,
        unit: float,
        widest: float,
        declared: bool,
        most: float,
    ) -> tuple[Floats, Floats, Floats, float]: ...
    def tail_sums(
        self,
        values: Floats,
        weights: Floats,
        kept: Floats,
        starts: Integers,
        centres: Floats,
        deviations: Floats,
        absurd: float,
        bounded: bool,
    ) -> tuple[Floats, Floats] | None: ...
    def consensus(
        self,
        rows: Floats,
        seen: Integers,
        thin: Flags,
        votes: Floats,
        means: Floats,
        errors: Floats,
        deviations: Floats,
    ) -> Floats | None: ...
    def leverages(self, rows: Floats, seen: Integers, votes: Floats) -> tuple[Floats, Floats]: ...
    def condition(
        self,
        rows: Floats,
        seen: Integers,
        alone: Flags,
        thin: Flags,
        means: Floats,
        errors: Floats,
        spread: float,
        linear: bool,
        threads: int,
    ) -> tuple[Components, float]: ...
    def count_wins(
        self,
        rows: Floats,
        components: Components,
        arms: Integers,
        draws: int,
        offset: float,
        normals: Floats,
        threads: int,
    ) -> Integers: ...


@cache
def kernels(backend: str) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.arms as twins

        return twins
    with compiled_import():
        import rbl._core.arms as compiled
    return compiled
