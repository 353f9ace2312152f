"""What both backends offer in the design family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers, Matrix


class Kernels(Protocol):
    def optimal_design(
        self, arms: Matrix, tol: float, threads: int
    ) -> tuple[Floats, float, Floats, Floats]: ...
    def fill_runs(self, arms: Floats, high: Integers, counts: Integers, total: int) -> Integers: ...
    def exchange_runs(
        self, arms: Floats, low: Integers, high: Integers, counts: Integers, most_gain: float
    ) -> Integers: ...
    def search_runs(
        self,
        arms: Floats,
        low: Integers,
        high: Integers,
        unspanned: Floats,
        draws: Integers,
        kept: Integers,
    ) -> Integers: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.design as twins

        return twins
    with compiled_import():
        import rbl._core.design as compiled
    return compiled
