"""Lining batches up."""

import numpy as np
import pytest

from rbl._evidence.drift import Drift, worth
from rbl._evidence.sample import Readings


def readings(counts, means):
    counts = np.array(counts, dtype=float)
    errors = np.divide(1, np.sqrt(counts), out=np.full(len(counts), np.inf), where=counts > 0)
    return Readings(counts, np.array(means, dtype=float), errors, 1.0)


def test_the_shift_is_the_change_of_the_arms_with_a_past():
    past, now = readings([100, 100, 0], [1, 2, 0]), readings([50, 50, 100], [4, 5, 99])
    assert Drift(0, 0, 200).after(past, now, 1) == Drift(3, 1.5, 400)


def test_one_arms_jump_is_not_a_shift():
    past, now = readings([10_000] * 5, [0] * 5), readings([10_000] * 5, [1, 1, 1, 1, 50])
    assert Drift().after(past, now, 1).latest == pytest.approx(1, abs=0.02)


def test_an_arm_counts_only_as_far_as_others_were_shown():
    past = readings([100, 100], [0, 0])
    assert worth(past, readings([500, 500], [0, 0])).tolist() == [1, 1]
    np.testing.assert_allclose(worth(past, readings([1000, 10], [0, 0])), [0.02, 1])
    assert worth(past, readings([1000, 0], [0, 0]))[0] == 0
