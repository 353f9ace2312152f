from rbl._base.arrays import Floats, Integers

def count_wins(
    means: Floats, loadings: Floats, own: Floats, normals: Floats, pool: Floats
) -> Integers: ...
