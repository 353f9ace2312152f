"""What both backends offer in the mean family."""

from typing import Any, Protocol

import numpy as np

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Flags, Floats, Matrix

# A row is read as (row / 2 - centres) / units. It stays if no entry's size is beyond its fence, its
# length is within the limit, and its projection on each direction is within that one's bounds.
Rules = tuple[Floats, Floats, Floats, float, Floats, Floats]  # in that order


class Kernels(Protocol):
    def filter_blocks(
        self,
        X: Matrix,
        contamination: float,
        variance: float,
        rng: np.random.Generator,
        threads: int,
        record: bool = False,
    ) -> tuple[Floats, Flags, dict[str, Any]]: ...
    def filter_sampled(
        self, X: Matrix, variance: float, rng: np.random.Generator, threads: int
    ) -> tuple[Floats, Flags, dict[str, Any]]: ...
    def sift_rows(
        self, X: Matrix, rules: Rules, moments: bool, threads: int
    ) -> tuple[Flags, Floats, Floats]: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.mean as twins

        return twins
    with compiled_import():
        import rbl._core.mean as compiled
    return compiled
