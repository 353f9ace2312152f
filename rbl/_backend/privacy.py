"""What both backends offer in the privacy family."""

from typing import Protocol

from numpy.random import Generator

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers


class Kernels(Protocol):
    def round_to_grid(
        self,
        rewards: Floats,
        low: float,
        high: float,
        levels: int,
        rng: Generator | None,
        threads: int,
    ) -> Integers: ...
    def discrete_laplace(
        self, n: int, shift: int, rng: Generator | None, threads: int
    ) -> Integers: ...
    def bernoulli(
        self, n: int, threshold: int, rng: Generator | None, threads: int
    ) -> Integers: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.privacy as twins

        return twins
    with compiled_import():
        import rbl._core.privacy as compiled
    return compiled
