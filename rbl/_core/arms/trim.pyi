from rbl._base.arrays import Floats, Integers

def trim(
    values: Floats,
    weights: Floats,
    starts: Integers,
    deviation: float,
    trigger: float,
    stop: float,
    near: float,
) -> tuple[Floats, float]: ...
