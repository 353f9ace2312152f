"""What both backends offer in the sources family."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rbl._backend import compiled_import, resolve
from rbl._base.arrays import Floats, Integers


class Cells(NamedTuple):
    """Reports, grouped by source. Source j has the cells from `starts[j]` to `starts[j + 1]`.

    Its score is the sum over them of `count * (residual - centre) * table[rows]`.
    """

    table: NDArray[np.float32]  # features, whitened so that a report has unit second moments
    tails: Floats  # per row of the table: how much heavier than normal, upwards and downwards
    rows: Integers  # each cell's row of the table
    starts: Integers
    counts: Floats  # reports in each cell
    residuals: Floats  # their mean, in standard deviations of one report


class Direction(NamedTuple):
    """A pattern of lies, `offset + features @ vector`, with each source's own part taken out.

    Source j is tested on `vector - own[j] * score[j]`. If `spectral`, `own[j]` is first multiplied
    by `score[j] @ vector`, as befits an eigenvector.
    """

    offset: float
    vector: Floats
    centres: Floats
    own: Floats
    spectral: bool


class Mixture(NamedTuple):
    """Two kinds of source along one direction."""

    gain: float  # in log likelihood, over one kind
    centre: float  # of the honest sources
    between: float  # their variance beyond noise
    shift: float  # of the others, upwards
    share: float  # of the others


class Kernels(Protocol):
    def score_sum(self, cells: Cells, centres: Floats, weights: Floats, threads: int) -> Floats: ...
    def score_axes(
        self, cells: Cells, centres: Floats, weights: Floats, count: int, threads: int
    ) -> tuple[Floats, Floats]: ...
    def project(
        self, cells: Cells, direction: Direction, damping: Floats, threads: int
    ) -> Floats: ...
    def fit_mixture(
        self, leanings: Floats, weights: Floats, most: float
    ) -> tuple[float, float, float, float, float]: ...
    def log_odds(self, leanings: Floats, mixture: Mixture) -> Floats: ...
    def deviates(self, leanings: Floats, centre: float, between: float) -> Floats: ...


def kernels(backend: str | None) -> Kernels:
    if resolve(backend) == "numpy":
        import rbl._fallback.sources as twins

        return twins
    with compiled_import():
        import rbl._core.sources as compiled
    return compiled
