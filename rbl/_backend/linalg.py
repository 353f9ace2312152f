"""What both backends offer in the linalg family."""

from typing import Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Flags, Floats, Matrix


class Kernels(Protocol):
    def top_eigenpair(
        self, matrix: Matrix, start: Floats | None, tol: float, threads: int, asymmetry: float = ...
    ) -> tuple[float, Floats]: ...
    def whiten(self, matrix: Matrix, keep: Flags | None, threads: int) -> Floats: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.linalg as twins

        return twins
    with compiled_import():
        import rbl._core.linalg as compiled
    return compiled
