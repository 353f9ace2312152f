"""Which reports an honest client could have sent."""

import numpy as np
import pytest

import rbl
from rbl._evidence.noise import Noise


def noise(bounds=None, privacy=None):
    return Noise(None, bounds, privacy, 1000, 0.05)


@pytest.mark.parametrize("low", [0, 1e3, -1e9, 1e9])
def test_the_range_is_as_tight_far_from_zero(low):
    values = low + np.array([-500, -0.01, 0, 0.5, 1, 1.01, 500, np.nan])
    assert noise((low, low + 1)).admits(values, 1).tolist() == [0, 0, 1, 1, 1, 0, 0, 0]
    private = noise(privacy=rbl.Laplace(1, (low, low + 1)))
    assert private.admits(values, 1).tolist() == [0, 1, 1, 1, 1, 1, 0, 0]


def test_reports_may_travel_as_float32():
    assert noise((0.1, 0.3)).admits(np.float32([0.1, 0.3]).astype(float), 1).all()


def test_randomized_response_has_two_outputs():
    mechanism = rbl.RandomizedResponse(1, (0, 1))
    outputs = np.array(mechanism.outputs)
    assert noise(privacy=mechanism).admits(np.r_[outputs, outputs.astype("f4")], 1).all()
    assert not noise(privacy=mechanism).admits(np.r_[0, 0.3, 1, 0.9 * outputs], 1).any()
