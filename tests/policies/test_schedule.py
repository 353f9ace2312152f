"""Batch sizes, and the pulls that `min_share` reserves."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbl._policies.floors import Floors
from rbl._policies.schedule import Schedule, batch_sizes


@given(st.integers(1, 10**12), st.none() | st.integers(1, 400), st.integers(1, 50))
def test_sizes_are_positive_and_spend_the_horizon(horizon, batches, rank):
    sizes = batch_sizes(horizon, batches, rank, 5)
    assert sizes.sum() == horizon and sizes.min() > 0 and len(sizes) <= (batches or 28)


def test_sizes_are_the_papers_powers():
    assert batch_sizes(11_110, 4, 1, 1).tolist() == [10, 100, 1000, 10_000]


def test_the_plan_resumes_after_a_size_of_the_users():
    schedule = Schedule(np.array([10, 110, 1110]))
    assert [schedule.size(None, spent, 0) for spent in (0, 30, 110)] == [10, 80, 1000]
    assert schedule.size(5000, 110, 0) == 1000


@given(st.lists(st.integers(0, 1000), min_size=4, max_size=4).filter(lambda c: sum(c) > 20))
def test_floors_hold_and_keep_the_total(counts):
    retired = np.zeros(4, dtype=bool)
    raised = Floors(0.05, {3: 0.3}).raised(np.array(counts), np.arange(3), retired, 0)
    assert raised.sum() == sum(counts)
    assert np.all(raised >= np.array([0.05, 0.05, 0.05, 0.3]) * sum(counts) - 1e-6)
