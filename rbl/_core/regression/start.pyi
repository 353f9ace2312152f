from rbl._base.arrays import Floats, Integers, Matrix

def sample_rows(
    values: Floats, leverage: Floats | None, even: float, per_leverage: float, seed: int
) -> tuple[Integers, int]: ...
def robust_start(
    rows: Matrix, values: Floats, even: int, trials: int, seed: int, threads: int
) -> tuple[Floats, float, Floats]: ...
