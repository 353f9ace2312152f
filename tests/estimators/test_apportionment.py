"""Apportionment keeps the total, and is what handing out one unit at a time gives."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbl._estimators.apportionment import apportion


def all_counts(size, n):
    choices = itertools.combinations_with_replacement(range(size), n)
    return np.array([np.bincount(pulls, minlength=size) for pulls in choices])


def test_apportionment_by_hand():
    assert apportion(np.array([1 / 6, 1 / 3, 1 / 2]), 12).tolist() == [2, 4, 6]
    assert apportion(np.array([0.98, 0.01, 0.01]), 4).tolist() == [2, 1, 1]
    assert apportion(np.full(3, 1 / 3) + np.array([-1e-16, 0, 1e-16]), 4).tolist() == [2, 1, 1]


@given(size=st.integers(1, 5), extra=st.integers(0, 6), seed=st.integers(0, 999))
def test_apportionment_has_the_best_efficiency_bound(size, extra, seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(size, 0.5))
    best = (all_counts(size, size + extra) / weights).min(axis=1).max()
    assert (apportion(weights, size + extra) / weights).min() == pytest.approx(best)


@pytest.mark.parametrize("n", [300, 301, 10**6, 10**12 + 1, 2**53])
def test_apportionment_keeps_the_total(n):
    weights = np.random.default_rng(0).dirichlet(np.full(300, 0.2))
    counts = apportion(weights, n)
    assert counts.sum() == n
    assert (counts >= (n - 300) * weights * (1 - 1e-10)).all()
    assert counts.min() >= 1


@given(st.lists(st.tuples(st.integers(1, 64), st.integers(0, 30)), max_size=6), st.booleans())
def test_each_unit_goes_to_the_smallest_count_per_share(pairs, from_zero):
    shares, least = np.array([(64, 0), *pairs]).T
    counts = least * (not from_zero)
    for total in range(counts.sum(), counts.sum() + 80):
        assert apportion(shares / 1, total, None if from_zero else least).tolist() == list(counts)
        counts[np.argmin(list(map(Fraction, counts.tolist(), shares.tolist())))] += 1
