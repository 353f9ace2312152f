"""Cells against their twins, a sort, and the reports that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbl._backend.arms import kernels
from rbl._base.cell_layout import CODE_BITS, Grid

COMPILED, TWIN = kernels("compiled"), kernels("numpy")
GRID = Grid(1024, 8.0, 128, -1e150, 1e150)
REWARDS = {
    "normal": lambda rng, n: rng.normal(1, 1, n),
    "far from zero": lambda rng, n: rng.normal(1e9, 1, n),
    "median on a border": lambda rng, n: rng.normal(4, 1, n),
    "clicks": lambda rng, n: 1.0 * (rng.random(n) < 0.01),
    "cents": lambda rng, n: np.round(rng.lognormal(0, 1, n), 2),
    "ascending": lambda rng, n: np.sort(rng.normal(0, 1, n)),
    "zeros first": lambda rng, n: rng.normal(0, 1, n) * (np.arange(n) > n // 2),
    "scattered lies": lambda rng, n: np.where(
        rng.random(n) < 0.2, 10 ** rng.uniform(-100, 100, n), rng.normal(0, 1, n)
    ),
}


def assert_same(cells, others):
    for own, other in zip(cells[:3], others[:3], strict=True):
        np.testing.assert_array_equal(own, other)
    np.testing.assert_array_equal(cells[3][:, :3], others[3][:, :3])
    np.testing.assert_allclose(cells[3][:, 3:].sum(1), others[3][:, 3:].sum(1), rtol=1e-13)


@pytest.mark.parametrize("kind", REWARDS)
@pytest.mark.parametrize("shuffled", [False, True])
def test_hashing_gives_the_cells_of_a_sort(kind, shuffled, instructions):
    rng, sizes = np.random.default_rng(0), [30_000, 0, 1, 700, 9000]
    arms = np.repeat(np.arange(5), sizes)
    values = np.concatenate([REWARDS[kind](rng, n) for n in sizes])
    if shuffled:
        order = rng.permutation(len(arms))
        arms, values = arms[order], values[order]
    arms.flags.writeable = values.flags.writeable = False
    before, grid = values.copy(), GRID._replace(low_wall=-0.7, high_wall=2.3)
    for threads in 1, 3:
        cells = COMPILED.summarise(arms, values, 5, grid, threads)
        assert_same(cells, TWIN.summarise(arms, values, 5, grid, 1))
    np.testing.assert_array_equal(values, before)
    assert COMPILED.count(arms, 5).tolist() == TWIN.count(arms, 5).tolist() == sizes


@pytest.mark.parametrize("kind", REWARDS)
@pytest.mark.parametrize("shuffled", [False, True])
def test_threads_that_share_an_arm_change_no_cell(kind, shuffled):
    rng, sizes = np.random.default_rng(1), [5000, 200_001, 0, 140_000]
    arms = np.repeat(np.arange(4), sizes)
    values = np.concatenate([REWARDS[kind](rng, n) for n in sizes])
    order = rng.permutation(len(arms)) if shuffled else slice(None)
    alone, *others = (COMPILED.summarise(arms[order], values[order], 4, GRID, t) for t in (1, 2, 3))
    for cells in others:
        for own, other in zip(cells, alone, strict=True):
            np.testing.assert_array_equal(own, other)


@settings(max_examples=25)
@given(st.sampled_from(list(REWARDS)), st.integers(2, 20_000), st.integers(0, 2**32 - 1))
def test_merging_parts_keeps_every_report_in_a_bounded_summary(kind, n, seed):
    rng = np.random.default_rng(seed)
    arms, values, cut = rng.integers(3, size=n), REWARDS[kind](rng, n), rng.integers(1, n)
    parts = [COMPILED.summarise(arms[at], values[at], 3, GRID, 1) for at in np.s_[:cut, cut:]]
    merged = COMPILED.merge(*parts, GRID)
    assert_same(merged, TWIN.merge(*parts, GRID))
    starts, means, weights, totals = COMPILED.unpack(merged, 4)
    assert np.diff(starts).max() <= GRID.most + 4 * GRID.steps + 3
    np.testing.assert_array_equal(totals, np.bincount(arms, minlength=4))
    for arm in range(3):
        own, total = slice(starts[arm], starts[arm + 1]), values[arms == arm].sum()
        assert np.all(np.diff(means[own]) > 0)
        assert means[own] @ weights[own] == pytest.approx(total, rel=1e-12, abs=1e-7)
    for own, other in zip(COMPILED.unpack(merged, 4), TWIN.unpack(merged, 4), strict=True):
        np.testing.assert_array_equal(own, other)


@pytest.mark.parametrize("family", [COMPILED, TWIN])
def test_counts_stand_for_equal_reports(family):
    values, counts = np.array([-1.5, 0, 0.1]), np.array([3.0, 5000, 37])
    counted = family.tally(np.array([2 << CODE_BITS | 1]), np.array([0, 3]), values, counts, GRID)
    single = values.repeat(counts.astype(int))
    assert_same(counted, family.summarise(np.full(len(single), 2), single, 3, GRID, 1))
