from collections import deque

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rbl
from rbl._base import arrays

MASKED = np.ma.masked_equal([[1, 2], [3, 9]], 9)


class Lazy:
    def __array__(self, dtype=None, copy=None):
        return MASKED


@pytest.mark.parametrize(
    "value",
    [
        MASKED,
        MASKED.astype(object),
        MASKED.astype("f4"),
        list(MASKED),
        tuple(MASKED),
        deque(MASKED),
        [[1, 2], MASKED[1]],
        [list(row) for row in MASKED],
        [[1, 2], [3, np.ma.array(9, mask=True)]],
        Lazy(),
    ],
)
def test_a_masked_entry_becomes_nan_at_any_depth(value):
    expected = np.array([[1, 2], [3, np.nan]])
    assert_array_equal(arrays.matrix("X", value), expected)
    assert_array_equal(arrays.real("X", [[value]]), [[expected]])


def test_a_masked_row_in_a_list_is_set_aside(backend):
    rows = [np.ma.array([1.0, 1.0])] * 6 + [np.ma.array([2.0, 1.0], mask=[True, False])] * 4
    with pytest.warns(rbl.DataWarning, match="4 of the 10"):
        assert_array_equal(rbl.robust_mean(rows, contamination=0, backend=backend).mean, [1, 1])


def test_a_list_that_holds_itself_is_refused():
    loop = []
    loop += [loop, loop]
    with pytest.raises(ValueError, match="X must be rectangular"):
        arrays.real("X", loop)
