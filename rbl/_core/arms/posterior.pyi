from rbl._base.arm_model import Components
from rbl._base.arrays import Flags, Floats, Integers

def condition(
    rows: Floats,
    seen: Integers,
    alone: Flags,
    thin: Flags,
    means: Floats,
    errors: Floats,
    spread: float,
    linear: bool,
    threads: int,
) -> tuple[Components, float]: ...
