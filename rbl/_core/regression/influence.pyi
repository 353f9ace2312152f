from rbl._base.arrays import Flags, Floats, Matrix

def inverse_root(gram: Floats) -> tuple[Floats, float]: ...
def influence(
    rows: Matrix,
    values: Floats,
    kept: Flags,
    coef: Floats,
    unit: float,
    first: Floats,
    second: Floats,
    threads: int,
) -> tuple[Floats, Floats, float]: ...
def row_leverages(rows: Matrix, basis: Floats, threads: int) -> Floats: ...
def moments(rows: Matrix, basis: Floats, weights: Floats, threads: int) -> Floats: ...
