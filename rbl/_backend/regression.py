"""What both backends offer in the regression family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers, Matrix


class Kernels(Protocol):
    def filter_fit(
        self,
        rows: Matrix,
        basis: Floats,
        values: Floats,
        starts: Integers,
        leverage: Floats,
        rounding: Floats,
        theta: Floats,
        scale: float,
        limit: float,
        most: int,
        well_conditioned: bool,
        threads: int,
    ) -> tuple[Floats, Integers, Floats, float, Floats]: ...
    def least_deviations(
        self, rows: Matrix, basis: Floats, values: Floats, weights: Floats, threads: int
    ) -> Floats: ...
    def leverages(self, rows: Matrix, basis: Floats, threads: int) -> tuple[Floats, Floats]: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.regression as twins

        return twins
    with compiled_import():
        import rbl._core.regression as compiled
    return compiled
