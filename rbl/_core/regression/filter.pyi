from rbl._backend.regression import Reports
from rbl._base.arrays import Floats, Integers

def filter_fit(
    data: Reports, start: Floats, *, scale: float, limit: float, most: int, threads: int
) -> tuple[Floats, Integers, Floats, float, Floats]: ...
