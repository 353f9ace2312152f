from typing import Any

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

def filter_blocks(
    X: Matrix,
    contamination: float,
    variance: float,
    rng: np.random.Generator,
    threads: int,
    record: bool = False,
) -> tuple[Floats, Flags, dict[str, Any]]: ...
