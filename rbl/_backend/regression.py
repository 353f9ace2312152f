"""What both backends offer in the regression family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Flags, Floats, Integers, Matrix
from rbl._base.residuals import Cuts, Rule


class Kernels(Protocol):
    def sample_rows(
        self, values: Floats, leverage: Floats | None, even: float, per_leverage: float, seed: int
    ) -> tuple[Integers, int]: ...
    def robust_start(
        self, rows: Matrix, values: Floats, even: int, trials: int, seed: int, threads: int
    ) -> tuple[Floats, float, Floats]: ...
    def sweep(
        self,
        rows: Matrix,
        values: Floats,
        basis: Floats,
        leverage: Floats,
        scales: Floats | None,
        rule: Rule,
        kept: Flags,
        threads: int,
    ) -> tuple[Floats, Floats, Floats, Floats, Floats, int, float, float]: ...
    def find_cuts(
        self, tally: Floats, rank: int, floor: float, width: int, honest: float
    ) -> Cuts: ...
    def inverse_root(self, gram: Floats) -> tuple[Floats, float]: ...
    def influence(
        self,
        rows: Matrix,
        values: Floats,
        kept: Flags,
        coef: Floats,
        unit: float,
        root: Floats,
        threads: int,
    ) -> tuple[Floats, Floats, float]: ...
    def row_leverages(self, rows: Matrix, basis: Floats, threads: int) -> Floats: ...
    def moments(self, rows: Matrix, basis: Floats, weights: Floats, threads: int) -> Floats: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.regression as twins

        return twins
    with compiled_import():
        import rbl._core.regression as compiled
    return compiled
