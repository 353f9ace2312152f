"""What both backends offer in the regression family."""

from typing import NamedTuple, Protocol

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers, Matrix


class Reports(NamedTuple):
    """What the filter reads. Row i has `values[starts[i]:starts[i + 1]]`, ascending and finite."""

    rows: Matrix
    basis: Floats  # whitens the rows, each counted once per report
    values: Floats
    starts: Integers
    leverage: Floats  # of each row
    rounding: Floats  # no residual below `rounding @ |coef|` can be told from zero
    well_conditioned: bool  # so that sums may be whitened, instead of each row


class Kernels(Protocol):
    def filter_fit(
        self, data: Reports, start: Floats, *, scale: float, limit: float, most: int, threads: int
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
