from rbl._base.arrays import Floats, Matrix

def optimal_design(
    arms: Matrix, tol: float, threads: int
) -> tuple[Floats, float, Floats, Floats]: ...
