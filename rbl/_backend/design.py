"""What both backends offer in the design family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Matrix


class Kernels(Protocol):
    def optimal_design(
        self, arms: Matrix, tol: float, threads: int
    ) -> tuple[Floats, Floats, float]: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.design as twins

        return twins
    with compiled_import():
        import rbl._core.design as compiled
    return compiled
