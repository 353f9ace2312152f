"""Exact designs are as good as exhaustive search finds, and never get worse with one more run."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbl
from rbl._estimators import candidates, rounding
from rbl._estimators.apportionment import apportion
from rbl._estimators.design import round_quickly


def all_counts(size, n):
    choices = itertools.combinations_with_replacement(range(size), n)
    return np.array([np.bincount(pulls, minlength=size) for pulls in choices])


def determinants(arms, counts):
    return np.linalg.det((arms.T * counts[..., None, :]) @ arms)


def log_dets(arms, counts):
    return np.linalg.slogdet((arms.T * np.asarray(counts)[..., None, :]) @ arms)[1]


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def two_levels(factors, levels=(-1.0, 1.0)):
    return np.array([(1, *row) for row in itertools.product(levels, repeat=factors)])


def quadratic(factors):
    points = two_levels(factors, (-1.0, 0.0, 1.0)).T
    pairs = itertools.combinations_with_replacement(points, 2)
    return np.column_stack([x * y for x, y in pairs])


@pytest.mark.parametrize("max_repeats", [None, 1, 2])
@pytest.mark.parametrize("fixed", [[0] * 10, [3, 1] + [0] * 8, [1] * 4 + [0] * 6])
def test_small_problems_reach_the_best_of_all_designs(fixed, max_repeats):
    for seed, n in itertools.product(range(4), (3, 4, 6)):
        arms, totals = gaussian(10, 3, seed), all_counts(10, n) + fixed
        allowed = totals[(totals <= np.maximum(fixed, max_repeats or 99)).all(axis=1)]
        total = rbl.optimal_design(arms, fixed=fixed).round(n, max_repeats=max_repeats) + fixed
        assert (allowed == total).all(axis=1).any()
        assert determinants(arms, total) == pytest.approx(determinants(arms, allowed).max())


@pytest.mark.parametrize(("n", "factors"), [(n, k) for n in (8, 12, 16) for k in range(2, n)])
def test_orthogonal_designs_are_found(n, factors):
    arms = two_levels(factors)
    counts = rbl.optimal_design(arms).round(n)
    np.testing.assert_array_equal((arms.T * counts) @ arms, n * np.eye(factors + 1))


def test_an_orthogonal_design_is_found_in_any_coding_and_order(backend):
    order = np.random.default_rng(0).permutation(2**9)
    design = rbl.optimal_design(two_levels(9, (20.0, 35.0))[order], backend=backend)
    arms = two_levels(9)[order]
    counts = design.round(12, max_repeats=1)
    np.testing.assert_array_equal((arms.T * counts) @ arms, 12 * np.eye(10))


def test_half_of_an_orthogonal_design_is_completed(backend):
    arms = two_levels(7)
    fixed = rbl.optimal_design(arms).round(12)
    fixed[np.flatnonzero(fixed)[::2]] = 0
    counts = rbl.optimal_design(arms, fixed=fixed, backend=backend).round(12 - fixed.sum())
    np.testing.assert_array_equal((arms.T * (fixed + counts)) @ arms, 12 * np.eye(8))


@pytest.mark.parametrize("max_repeats", [None, 1, 10**7])
@pytest.mark.parametrize("done", [0, 2])
@pytest.mark.parametrize("arms", [quadratic(4), gaussian(90, 6)], ids=["quadratic", "gaussian"])
def test_one_more_run_never_lowers_the_determinant(arms, done, max_repeats):
    fixed = done * (np.arange(len(arms)) % 20 == 1)
    design = rbl.optimal_design(arms, tol=0.1, fixed=fixed)
    sizes = [*range(design.rank, 450), *range(10**6, 10**6 + 5)]
    if max_repeats == 1:
        sizes = range(design.rank, np.count_nonzero(fixed == 0) + 1)
    counts = np.array([design.round(n, max_repeats=max_repeats) for n in sizes])
    assert counts.sum(axis=1).tolist() == list(sizes)
    assert ((counts >= 0) & (counts + fixed <= np.maximum(fixed, max_repeats or 10**9))).all()
    assert (np.diff(log_dets(arms, counts + fixed)) > 0).all()


def test_even_a_poor_search_never_lowers_the_determinant(monkeypatch):
    def first_arms(self, n):  # lucky at some sizes, and useless at the others
        if n % 3 == 0:
            return search(self, n)
        return [self._plan(apportion(np.ones(15), n) @ np.eye(15, 40, dtype=int))]

    search = rounding.Ladder._search
    monkeypatch.setattr(rounding.Ladder, "_search", first_arms)
    arms = gaussian(40, 15)
    counts = [rbl.optimal_design(arms).round(n) for n in range(15, 30)]
    assert (np.diff(log_dets(arms, counts)) > 0).all()


def test_a_design_does_not_depend_on_earlier_calls():
    design = rbl.optimal_design(quadratic(3))
    for n in (30, 12, 500, 13, 29):
        design.round(n)[:] = 0
        np.testing.assert_array_equal(design.round(n), rbl.optimal_design(quadratic(3)).round(n))


@pytest.mark.parametrize("n", [60, 61, 1000, 10**6, 10**12 + 1, 2**53])
def test_many_runs_are_no_worse_than_apportioned_weights(n):
    arms = gaussian(200, 5)
    design = rbl.optimal_design(arms)
    counts = design.round(n)
    assert counts.sum() == n
    assert log_dets(arms, counts) >= log_dets(arms, round_quickly(design, n)) - 1e-12
    np.testing.assert_allclose(counts / n, design.weights, atol=n**-0.5)


def test_fixed_runs_are_evened_out(backend):
    design = rbl.optimal_design(np.vander([-1, -0.5, 0, 1], 3), fixed=[9, 0, 1, 0], backend=backend)
    assert design.round(1).tolist() == [0, 0, 0, 1]
    assert design.round(9).tolist() == [0, 0, 4, 5]
    assert design.round(3 * 10**4 - 10) == pytest.approx([9991, 0, 9999, 10_000], rel=0.02)
    one_hot = rbl.optimal_design(np.eye(4), fixed=[5, 0, 2, 1], backend=backend)
    assert one_hot.round(6).tolist() == [0, 3, 1, 2]
    assert one_hot.round(3, max_repeats=2).tolist() == [0, 2, 0, 1]


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 4)),
    done=st.sampled_from([0, 1, 1000]),
    max_repeats=st.sampled_from([None, 1, 3]),
    extra=st.integers(0, 9),
    seed=st.integers(0, 999),
)
def test_backends_agree_on_any_small_integer_arms(shape, done, max_repeats, extra, seed):
    rng = np.random.default_rng(seed)
    arms, fixed = rng.integers(-1, 2, shape), done * (rng.random(shape[0]) < 0.3)
    rank = np.linalg.matrix_rank(arms)
    n = rank - np.linalg.matrix_rank(arms * fixed[:, None].clip(0, 1)) + extra
    n = min(n, np.maximum((max_repeats or 99) - fixed, 0).sum() + 99 * (not max_repeats))
    ours, twins = (
        rbl.optimal_design(arms, fixed=fixed, backend=name).round(n, max_repeats=max_repeats)
        for name in ("compiled", "numpy")
    )
    np.testing.assert_array_equal(ours, twins)
    assert ours.sum() == n
    assert np.linalg.matrix_rank(arms * (ours + fixed > 0)[:, None]) == rank


@pytest.mark.parametrize(
    ("arms", "n"), [(quadratic(2), 8), (gaussian(40, 9), 9), (two_levels(4), 7)]
)
def test_backends_agree_on_every_instruction_set(arms, n, instructions):
    ours, twin = (rbl.optimal_design(arms, backend=name) for name in ("compiled", "numpy"))
    np.testing.assert_array_equal(ours.round(n), twin.round(n))


def test_backends_agree_on_many_runs():
    ours, twin = (
        rbl.optimal_design(gaussian(9, 3), backend=name) for name in ("compiled", "numpy")
    )
    for n in (95, 201, 1001, 10**6):
        np.testing.assert_array_equal(ours.round(n), twin.round(n))


def test_a_search_among_some_of_many_arms_loses_little(monkeypatch):
    arms, sizes = gaussian(2000, 4), [4, 9, 100, 400, 401, 1999]
    whole = rbl.optimal_design(arms)
    best = log_dets(arms, [whole.round(n, max_repeats=1) for n in sizes])
    monkeypatch.setattr(rounding, "_POOL_ENTRIES", 800)
    design = rbl.optimal_design(arms)
    counts = np.array([design.round(n, max_repeats=1) for n in sizes])
    assert (counts.sum(axis=1).tolist(), counts.max()) == (sizes, 1)
    np.testing.assert_allclose(log_dets(arms, counts), best, atol=0.01)


def test_changing_the_arms_afterwards_is_harmless_or_refused(monkeypatch):
    arms = gaussian(50, 3)
    expected, copied = rbl.optimal_design(arms).round(5), rbl.optimal_design(arms)
    monkeypatch.setattr(candidates, "_MOST_COPIED", 100)
    shared = rbl.optimal_design(arms)
    np.testing.assert_array_equal(shared.round(5), expected)
    arms[:, 0] = 1
    np.testing.assert_array_equal(copied.round(5), expected)
    with pytest.raises(ValueError, match="arms has been changed"):
        shared.round(5)


@pytest.mark.parametrize("seed", range(5))
def test_quick_rounding_comes_near_the_best_choice_from_the_support(seed, backend):
    arms = gaussian(60, 4, seed)
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    design = rbl.optimal_design(arms, backend=backend)
    assert len(design.support) > 6
    for n in (4, 5, 6):
        best = determinants(arms[design.support], all_counts(len(design.support), n)).max()
        assert (determinants(arms, round_quickly(design, n)) / best) ** (1 / 4) > 0.99


def test_few_pulls_find_the_hadamard_weighing(backend):
    arms = np.array(list(itertools.product([0, 1], repeat=7)))
    counts = rbl.optimal_design(arms, tol=1e-9, backend=backend).round(7)
    assert determinants(arms, counts) == pytest.approx(32**2)


def test_every_total_spans_dependent_and_badly_scaled_arms(backend):
    rng = np.random.default_rng(0)
    arms = rng.standard_normal((200, 6)) @ rng.standard_normal((6, 9))
    design = rbl.optimal_design(arms * np.logspace(-40, 40, 9), backend=backend)
    for n in (6, 7, len(design.support)):
        counts = design.round(n)
        assert counts.sum() == n
        assert np.linalg.matrix_rank(arms[counts > 0]) == 6


@pytest.mark.parametrize(
    ("n", "error", "message"),
    [
        (2, ValueError, "at least the rank, 3"),
        (3.5, ValueError, "whole"),
        ("4", TypeError, "n must"),
    ],
)
def test_refusals(n, error, message):
    with pytest.raises(error, match=message):
        rbl.optimal_design(np.eye(3)).round(n)


@pytest.mark.parametrize(
    ("fixed", "n", "max_repeats", "message"),
    [
        ([1, 0], 3, None, "one count for each of the 4 arms"),
        ([1, 0, -1, 0], 3, None, r"fixed\[2\] is -1"),
        ([1, 0.5, 0, 0], 3, None, r"fixed\[1\] is 0.5"),
        ([1, 0, 0, np.nan], 3, None, r"fixed\[3\] is nan"),
        ([1e308, 1e308, 0, 0], 3, None, "fixed must sum to at most"),
        ([7, 0, 0, 0], 1, None, "at least 2, the dimensions that the fixed runs leave out"),
        ([7, 0, 0, 0], 4, 1, "at most 3, which is all the runs that max_repeats=1 leaves"),
        (None, 3, 0, "max_repeats must be at least 1"),
    ],
)
def test_refusals_of_fixed_runs_and_limits(fixed, n, max_repeats, message):
    with pytest.raises(ValueError, match=message):
        rbl.optimal_design(gaussian(4, 3), fixed=fixed).round(n, max_repeats=max_repeats)
