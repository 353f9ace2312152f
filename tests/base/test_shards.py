"""Passes over Dask arrays see every row once, whatever the chunks."""

import dask.array as da
import numpy as np
import pytest

from rbl._base.shards import Shards, is_sharded

X = np.arange(3000.0).reshape(1000, 3)


def weighted_sum(rows, values, options):
    return options["factor"] * values @ rows


def is_late(rows, values, start):
    return (rows[:, 0] >= start) & (values == rows[:, 1])


@pytest.mark.parametrize("chunks", [(37, 3), (400, 2), ((0, 999, 0, 1), 3), -1])
@pytest.mark.parametrize("y", [X[:, 1], da.from_array(X[:, 1:2].astype(int), 300)])
def test_every_pass_keeps_the_rows_together(chunks, y):
    shards = Shards(A=da.from_array(X, chunks), y=y)
    np.testing.assert_array_equal(shards.total(weighted_sum, {"factor": 2}), 2 * X[:, 1] @ X)
    flags = shards.flags(is_late, 30)
    assert is_sharded(flags)
    np.testing.assert_array_equal(flags.compute(), np.arange(1000) >= 10)
    rows, values = shards.sample(200, np.random.default_rng(0)).compute()
    assert len(np.unique(values)) == 200
    np.testing.assert_array_equal(rows[:, 1], values)
    assert abs(values.mean() - 1500) < 200


def test_chunks_of_unknown_length_are_counted_without_changing_the_array():
    whole = da.from_array(X, (100, 3))
    some = whole[whole[:, 0] >= 450]
    shards = Shards(X=some)
    assert shards.n == 850
    assert np.isnan(some.shape[0])
    assert shards.apply(len, shards.sample(5000, np.random.default_rng(0))[0]) == 850


@pytest.mark.parametrize(
    ("named", "error", "message"),
    [
        ({"X": da.zeros(5)}, ValueError, "X must be 2-dimensional"),
        ({"X": da.zeros((0, 2))}, ValueError, "X is empty"),
        ({"X": da.zeros((4, 2), dtype=complex)}, TypeError, "X must hold real numbers"),
        ({"A": da.zeros((4, 2)), "y": np.zeros(5)}, ValueError, "y must have one value for each"),
    ],
)
def test_refuses_bad_arrays(named, error, message):
    with pytest.raises(error, match=message):
        Shards(**named)


def test_slices_of_one_array_share_a_read():
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    whole = da.from_array(X, (100, 3)).map_blocks(read, meta=np.empty((0, 0)))
    Shards(A=whole[:, :2], y=whole[:, 2]).total(weighted_sum, {"factor": 1})
    assert reads == [100] * 10
