from rbl._base.arrays import Floats, Integers

def fill_runs(arms: Floats, high: Integers, counts: Integers, total: int) -> Integers: ...
def exchange_runs(
    arms: Floats, low: Integers, high: Integers, counts: Integers, most_gain: float
) -> Integers: ...
def search_runs(
    arms: Floats,
    low: Integers,
    high: Integers,
    unspanned: Floats,
    draws: Integers,
    kept: Integers,
) -> Integers: ...
