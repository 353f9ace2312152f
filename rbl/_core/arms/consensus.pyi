from rbl._base.arrays import Flags, Floats, Integers

def consensus(
    rows: Floats,
    seen: Integers,
    thin: Flags,
    votes: Floats,
    means: Floats,
    errors: Floats,
    deviations: Floats,
) -> Floats | None: ...
def leverages(rows: Floats, seen: Integers, votes: Floats) -> tuple[Floats, Floats]: ...
