from rbl._base.arrays import Floats, Integers, Matrix

def filter_fit(
    rows: Matrix,
    basis: Floats,
    values: Floats,
    starts: Integers,
    leverage: Floats,
    rounding: Floats,
    theta: Floats,
    scale: float,
    limit: float,
    most: int,
    well_conditioned: bool,
    threads: int,
) -> tuple[Floats, Integers, Floats, float, Floats]: ...
