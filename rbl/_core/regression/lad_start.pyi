from rbl._base.arrays import Floats, Matrix

def least_deviations(
    rows: Matrix, basis: Floats, values: Floats, weights: Floats, threads: int
) -> Floats: ...
