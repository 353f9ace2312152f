from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CellArrays, Grid

def summarise(
    arms: Integers, values: Floats, n_arms: int, grid: Grid, threads: int
) -> CellArrays: ...
def count(arms: Integers, n_arms: int) -> Integers: ...
