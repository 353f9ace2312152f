from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.residuals import Rule

def sweep(
    rows: Matrix,
    values: Floats,
    basis: Floats,
    leverage: Floats,
    scales: Floats | None,
    rule: Rule,
    kept: Flags,
    threads: int,
) -> tuple[Floats, Floats, Floats, Floats, Floats, int, float, float]: ...
