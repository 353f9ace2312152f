from typing import Any

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

def filter_sampled(
    X: Matrix, variance: float, rng: np.random.Generator, threads: int
) -> tuple[Floats, Flags, dict[str, Any]]: ...
