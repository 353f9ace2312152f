from rbl._base.arrays import Floats, Matrix

def top_eigenpair(
    matrix: Matrix, start: Floats | None, tol: float, threads: int
) -> tuple[float, Floats]: ...
