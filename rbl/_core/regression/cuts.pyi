from rbl._base.arrays import Floats
from rbl._base.residuals import Cuts

def find_cuts(tally: Floats, rank: int, floor: float, width: int, honest: float) -> Cuts: ...
