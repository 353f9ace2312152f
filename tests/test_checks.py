"""The public argument checks."""

from pathlib import Path

import numpy as np
import pytest

from rbl import checks


def test_every_check_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "simulation.md").read_text()
    assert [name for name in checks.__all__ if f"| `{name}(" not in page] == []


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_an_array_is_a_read_only_copy(dtype, shape):
    given = np.ones(shape, dtype, order="F")
    checked = checks.array("x", given, ndim=len(shape))
    given[0] = 7
    assert checked.dtype == np.float64 and not checked.flags.writeable
    assert np.array_equal(checked, np.ones(shape))


@pytest.mark.parametrize(
    ("value", "ndim", "error", "message"),
    [
        ([1, 2], 2, ValueError, "rates must be 2-dimensional"),
        ([[1, 2]], 1, ValueError, "rates must be 1-dimensional"),
        ([], 1, ValueError, "rates is empty"),
        (["1"], 1, TypeError, "rates must hold real numbers"),
        ([1], 3, ValueError, "ndim must be at most 2"),
    ],
)
def test_a_bad_array_is_named(value, ndim, error, message):
    with pytest.raises(error, match=message):
        checks.array("rates", value, ndim=ndim)
