from rbl._base.arm_model import Components
from rbl._base.arrays import Floats, Integers

def count_wins(
    rows: Floats,
    components: Components,
    arms: Integers,
    draws: int,
    offset: float,
    normals: Floats,
    threads: int,
) -> Integers: ...
