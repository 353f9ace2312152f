"""What both backends offer in the mean family."""

from typing import Protocol

import numpy as np

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Flags, Floats, Matrix


class Kernels(Protocol):
    def filter_blocks(
        self,
        X: Matrix,
        contamination: float,
        variance: float,
        rng: np.random.Generator,
        threads: int,
    ) -> tuple[Floats, Flags, dict[str, float]]: ...
    def filter_sampled(
        self, X: Matrix, variance: float, rng: np.random.Generator, threads: int
    ) -> tuple[Floats, Flags, dict[str, float]]: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.mean as twins

        return twins
    with compiled_import():
        import rbl._core.mean as compiled
    return compiled
