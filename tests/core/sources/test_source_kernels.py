"""The sources kernels against their twins and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from rbl._backend.sources import Cells, Direction, Mixture, kernels

COMPILED, TWINS = kernels("compiled"), kernels("numpy")


def random_cells(rng, sources, d):
    starts = np.append(0, np.cumsum(rng.integers(0, 6, sources) + (np.arange(sources) == 0)))
    n = starts[-1]
    table, tails = rng.normal(size=(30, d)).astype(np.float32), rng.random((30, 2))
    counts = rng.uniform(0.5, 4, n)
    return Cells(table, tails, rng.integers(30, size=n), starts, counts, rng.normal(size=n))


@given(st.integers(0, 99), st.integers(1, 150), st.integers(1, 11), st.booleans())
def test_passes_equal_their_twins(seed, sources, d, spectral):
    rng = np.random.default_rng(seed)
    cells = random_cells(rng, sources, d)
    centres, weights, own = rng.random((3, sources))
    direction = Direction(0.3, rng.normal(size=d), centres, own / 9, spectral)
    sums, leanings, tops = zip(
        *(
            (
                family.score_sum(cells, centres, weights, 1),
                family.project(cells, direction, weights / 30, 1),
                family.score_axes(cells, centres, weights, min(d, 2), 1),
            )
            for family in (COMPILED, TWINS)
        ),
        strict=True,
    )
    assert_allclose(*sums, atol=1e-9)
    assert_allclose(*leanings, rtol=1e-7, atol=1e-9)
    assert_allclose(tops[0][0], tops[1][0], atol=1e-6 * tops[1][0][0])
    assert_allclose(tops[0][1][0], tops[1][1][0], atol=1e-4)


def test_sums_do_not_depend_on_the_thread_count():
    rng = np.random.default_rng(0)
    cells, ones = random_cells(rng, 120_000, 9), np.ones(120_000)
    one, three = (COMPILED.score_axes(cells, ones, ones, 1, threads) for threads in (1, 3))
    assert_array_equal(one[1], three[1])
    assert_allclose(one[0], TWINS.score_axes(cells, ones, ones, 1, 1)[0])


def crowd(rng, n, shift):
    variances = rng.uniform(20, 80, n)
    means = rng.normal(0.1, 0.2, n) + shift * (np.arange(n) < n // 10)
    sums = rng.normal(means * variances, np.sqrt(variances))
    return np.column_stack([sums, variances, np.zeros((n, 2))])


@given(st.integers(0, 99), st.integers(1, 200), st.sampled_from([0, 0.5, 3]))
def test_the_mixture_equals_its_twin(seed, n, shift):
    rng = np.random.default_rng(seed)
    leanings, weights = crowd(rng, n, shift), rng.random(n)
    leanings[:, 2:], leanings[::7, 1] = rng.random((n, 2)), 0
    fits = [family.fit_mixture(leanings, weights, 0.2) for family in (COMPILED, TWINS)]
    assert_allclose(*fits, rtol=1e-6, atol=1e-8)
    mixture = Mixture(0, 0.1, 0.04, 1, 0.1)
    assert_allclose(COMPILED.log_odds(leanings, mixture), TWINS.log_odds(leanings, mixture), 1e-6)
    assert_allclose(COMPILED.deviates(leanings, 0.1, 0.04), TWINS.deviates(leanings, 0.1, 0.04))


def test_the_mixture_finds_a_planted_group_and_no_other(backend):
    rng, ones = np.random.default_rng(0), np.ones(3000)
    gain, *found = kernels(backend).fit_mixture(crowd(rng, 3000, 2), ones, 0.15)
    assert gain > 500
    assert_allclose(found, [0.1, 0.04, 2, 0.1], rtol=0.15)
    assert kernels(backend).fit_mixture(crowd(rng, 3000, 0), ones, 0.15)[0] < 2


def test_a_deviate_is_the_root_of_the_poisson_deviance(backend):
    clicks, expected = 5, 0.2
    leaning = np.array([[clicks - expected, expected, 1, 0]])
    deviance = 2 * (poisson.logpmf(clicks, clicks) - poisson.logpmf(clicks, expected))
    assert kernels(backend).deviates(leaning, 0, 0)[0] ** 2 == pytest.approx(deviance)
