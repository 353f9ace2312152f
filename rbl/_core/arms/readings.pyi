from rbl._base.arrays import Floats, Integers

def read(
    values: Floats,
    kept: Floats,
    starts: Integers,
    unit: float,
    widest: float,
    declared: bool,
    most: float,
) -> tuple[Floats, Floats, Floats, float]: ...
def tail_sums(
    values: Floats,
    weights: Floats,
    kept: Floats,
    starts: Integers,
    centres: Floats,
    deviations: Floats,
    absurd: float,
    bounded: bool,
) -> tuple[Floats, Floats] | None: ...
