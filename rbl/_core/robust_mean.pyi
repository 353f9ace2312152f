import numpy as np

from rbl._arrays import Flags, Floats, Matrix

def run(
    X: Matrix, contamination: float, variance: float, rng: np.random.Generator, threads: int
) -> tuple[Floats, Flags, dict[str, float]]: ...
