from rbl._base.arrays import Flags, Floats, Matrix

def sift_rows(
    X: Matrix,
    rules: tuple[Floats, Floats, Floats, float, Floats, Floats],
    moments: bool,
    threads: int,
) -> tuple[Flags, Floats, Floats]: ...
