from rbl._base.arrays import Floats

def regress(
    rows: Floats, means: Floats, errors: Floats, taus: Floats, level: float
) -> tuple[Floats, Floats, Floats]: ...
