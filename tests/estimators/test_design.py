"""The design reaches known optima, certifies itself, and takes any ordinary input."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbl
from rbl._estimators.design import round_quickly


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def sphere(n, d, seed=0):
    arms = gaussian(n, d, seed)
    return arms / np.linalg.norm(arms, axis=1, keepdims=True)


def polynomial(degree, points):
    """Powers of x on a grid, with the optimal points (roots of (1 - x^2) P'(x)) last."""
    roots = np.polynomial.Legendre.basis(degree).deriv().roots().real
    return np.vander(np.r_[np.linspace(-1, 1, points), roots], degree + 1)


def surface(degree, points):
    x, y = np.array(list(itertools.product(np.linspace(-1, 1, points), repeat=2))).T
    return np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])


def cube(d):
    return np.array(list(itertools.product([0.0, 1.0], repeat=d)))


def factorial(*levels):
    cells = np.array(list(itertools.product(*map(range, levels))))
    return np.hstack([np.eye(size)[column] for size, column in zip(levels, cells.T, strict=True)])


def moments(arms, weights):
    return (arms.T * weights) @ arms


def assert_certified(design, arms, rank, tol, accuracy=1e-11):
    """Check the design with LAPACK, on well-scaled `arms` that span the same space."""
    basis = np.linalg.svd(arms, full_matrices=False)[0][:, :rank]
    variances = np.sum(basis.T * np.linalg.solve(moments(basis, design.weights), basis.T), axis=0)
    assert design.rank == rank
    assert design.converged
    assert design.max_variance <= (1 + tol) * rank
    assert design.max_variance == pytest.approx(variances.max(), rel=accuracy)
    assert design.weights.min() >= 0
    assert design.weights.sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_array_equal(design.support, np.flatnonzero(design.weights))


OPTIMA = {
    "cubic": (polynomial(3, 41), -5.274600840),
    "cubic, fine grid": (polynomial(3, 20_001), -5.274600840),
    "quintic": (polynomial(5, 41), -16.237611762),
    "quintic, fine grid": (polynomial(5, 20_001), -16.237611762),
    "quadratic surface": (surface(2, 3), -4.471776419),
    "quadratic surface, fine grid": (surface(2, 101), -4.471776419),
    "spring balance": (cube(5), np.log(0.01458)),
}


@pytest.mark.parametrize("case", OPTIMA)
def test_known_optima(case, backend):
    arms, log_det = OPTIMA[case]
    design = rbl.optimal_design(arms, tol=1e-9, backend=backend)
    assert_certified(design, arms, arms.shape[1], 1e-9)
    assert np.linalg.slogdet(moments(arms, design.weights))[1] == pytest.approx(log_det, abs=7e-9)


SHAPES = {
    "few": (sphere(50, 5), 5),
    "many": (gaussian(3000, 17), 17),
    "on a sphere": (sphere(1500, 13), 13),
    "heavy tails": (np.random.default_rng(0).standard_cauchy((2000, 6)), 6),
    "grid": (surface(4, 41), 15),
    "cube": (cube(10), 10),
    "factorial": (factorial(9, 9, 9), 25),
    "each arm many times": (np.repeat(gaussian(12, 7), 300, axis=0), 7),
    "near copies": (np.repeat(sphere(150, 14), 4, axis=0) + 1e-5 * gaussian(600, 14, 1), 14),
    "one-hot in runs": (np.repeat(np.eye(9), 400 * np.arange(1, 10), axis=0), 9),
    "mostly one arm": (np.r_[np.ones((3000, 4)), gaussian(3, 4)], 4),
    "mostly zero": (np.r_[np.zeros((900, 3)), gaussian(9, 3)], 3),
    "collinear": (gaussian(800, 3) @ gaussian(3, 11), 3),
    "constant columns": (np.c_[np.ones((40, 2)), gaussian(40, 2), np.zeros(40)], 3),
    "one column": (gaussian(2000, 1), 1),
    "one row": (gaussian(1, 5), 1),
    "independent": (gaussian(40, 40), 40),
    "one-hot with a control": (np.eye(41, 40), 40),
    "wide": (gaussian(7, 60), 7),
    "very wide": (gaussian(12, 4) @ gaussian(4, 20_000), 4),
}


@pytest.mark.parametrize("tol", [1, 0.01, 1e-9])
@pytest.mark.parametrize("case", SHAPES)
def test_certificate(case, tol, backend):
    arms, rank = SHAPES[case]
    assert_certified(rbl.optimal_design(arms, tol=tol, backend=backend), arms, rank, tol)


@pytest.mark.parametrize("case", SHAPES)
def test_certificate_on_every_instruction_set(case, instructions):
    arms, rank = SHAPES[case]
    assert_certified(rbl.optimal_design(arms, tol=1e-10, backend="compiled"), arms, rank, 1e-10)


@pytest.mark.parametrize("case", SHAPES)
def test_the_approximate_design_has_a_small_support(case, backend):
    arms, rank = SHAPES[case]
    assert len(rbl.optimal_design(arms, tol=1, backend=backend).support) <= 2 * rank


@pytest.mark.parametrize("tol", [1, 0.1, 0.01])
@pytest.mark.parametrize(
    "arms",
    [sphere(50, 5), gaussian(500, 12), cube(6), factorial(3, 4, 5), surface(2, 5), np.eye(6)],
    ids=["sphere", "gaussian", "cube", "factorial", "surface", "one-hot"],
)
def test_backends_take_the_same_steps_on_few_arms(arms, tol, instructions):
    ours, twin = (rbl.optimal_design(arms, tol=tol, backend=name) for name in ("compiled", "numpy"))
    np.testing.assert_allclose(ours.weights, twin.weights, atol=1e-11)
    for n in (ours.rank, ours.rank + 2, len(ours.support), 60, 1001, 10**6):
        np.testing.assert_array_equal(round_quickly(ours, n), round_quickly(twin, n))


def test_ties_go_to_the_lowest_row(backend):
    arms = np.tile(np.eye(3), (4, 1))
    assert rbl.optimal_design(arms, backend=backend).support.tolist() == [0, 1, 2]


def test_one_dimension_tells_nearly_equal_arms_apart(backend):
    design = rbl.optimal_design([[1], [-1 - 1e-8], [0.5]], tol=1e-9, backend=backend)
    assert design.weights.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    "scales", [[1e-8, 1, 1e8], [1e-200, 1, 1e200], [1e300] * 3, [1e-300] * 3, [1e-310, 1, 1]]
)
@pytest.mark.parametrize("n", [30, 2000])
def test_column_scales_do_not_matter(n, scales, backend):
    arms = gaussian(n, 3)
    assert_certified(rbl.optimal_design(arms * scales, tol=1e-9, backend=backend), arms, 3, 1e-9)


@pytest.mark.parametrize("n", [31, 3001])
@pytest.mark.parametrize(
    ("origin", "span", "degree", "accuracy"),
    [(2005, 15, 2, 1e-9), (2005, 15, 3, 1e-7), (1.7e12, 1.5e3, 1, 1e-6), (1.7e12, 3e10, 2, 1e-9)],
)
def test_years_and_timestamps(origin, span, degree, accuracy, n, backend):
    x = np.linspace(-1, 1, n)
    design = rbl.optimal_design(np.vander(origin + span * x, degree + 1), tol=1e-9, backend=backend)
    assert_certified(design, np.vander(x, degree + 1), degree + 1, 1e-9, accuracy)


def test_a_huge_arm_hides_no_other(backend):
    arms = np.r_[gaussian(50, 3), [[1e300, 0, 0]]]
    design = rbl.optimal_design(arms, tol=1e-9, backend=backend)
    assert_certified(design, arms / [1e300, 1, 1], 3, 1e-9)


def test_all_zero_arms(backend):
    design = rbl.optimal_design(np.zeros((3, 2)), backend=backend)
    assert (design.rank, design.max_variance, design.converged) == (0, 0, True)
    assert design.round(5).tolist() == [5, 0, 0]
    assert design.round(0).tolist() == [0, 0, 0]


@pytest.mark.parametrize("n", [40, 700])
def test_containers_and_layouts_change_nothing(n, backend, tmp_path):
    arms = np.random.default_rng(0).integers(-99, 99, (n, 4)).astype(float)
    np.save(tmp_path / "arms.npy", arms)
    records = np.zeros(n, [("arm", float, 4), ("label", np.int32)])
    records["arm"] = arms
    expected = rbl.optimal_design(arms, backend=backend).weights
    for same in (
        arms.tolist(),
        arms.astype(int),
        arms.astype(np.float32),
        pd.DataFrame(arms),
        np.asfortranarray(arms),
        np.repeat(arms, 2, axis=1)[:, ::2],
        arms[::-1].copy()[::-1],
        records["arm"],
        np.ma.masked_array(arms),
        np.load(tmp_path / "arms.npy", mmap_mode="r"),
    ):
        np.testing.assert_allclose(rbl.optimal_design(same, backend=backend).weights, expected)


def test_float32_rounding_is_no_dimension(backend):
    arms = gaussian(900, 3) @ gaussian(3, 8)
    assert_certified(rbl.optimal_design(np.float32(arms), backend=backend), arms, 3, 0.01, 1e-5)


def test_threads_change_nothing(monkeypatch):
    arms = gaussian(30_000, 24)
    designs = []
    for threads in "13":
        monkeypatch.setenv("RBL_NUM_THREADS", threads)
        designs.append(rbl.optimal_design(arms, tol=1e-6, backend="compiled"))
    np.testing.assert_array_equal(designs[0].weights, designs[1].weights)
    assert_certified(designs[1], arms, 24, 1e-6)


@pytest.mark.parametrize("n", [60, 2000])
def test_a_tolerance_below_rounding_stops_with_a_warning(n, backend):
    with pytest.warns(rbl.ConvergenceWarning, match="short of tol=1e-30"):
        design = rbl.optimal_design(gaussian(n, 9), tol=1e-30, backend=backend)
    assert not design.converged
    assert design.max_variance == pytest.approx(9, rel=1e-12)


@pytest.mark.parametrize("entry", [np.nan, np.inf, np.ma.masked])
def test_a_bad_entry_is_named(entry, backend):
    arms = np.ma.masked_array(gaussian(900, 3))
    arms[617, 1] = entry
    with pytest.raises(ValueError, match=r"arms must be finite.*row 617"):
        rbl.optimal_design(arms, backend=backend)


@pytest.mark.parametrize(
    ("arms", "tol", "error", "message"),
    [
        ([], 1, ValueError, "arms is empty"),
        ([1, 2], 1, ValueError, "arms must be 2-dimensional"),
        ([[1j]], 1, TypeError, "arms must hold real numbers"),
        ([["a"]], 1, TypeError, "arms must hold real numbers"),
        ([[1]], 0, ValueError, "tol must be above 0"),
        ([[1]], np.nan, ValueError, "tol must be finite"),
        (np.broadcast_to(1.0, (10**6, 10**6)), 1, MemoryError, "1,000,000 columns"),
    ],
)
def test_refusals(arms, tol, error, message, backend):
    with pytest.raises(error, match=message):
        rbl.optimal_design(arms, tol=tol, backend=backend)


def test_a_design_is_a_frozen_value(backend):
    design = rbl.optimal_design(sphere(50, 5), backend=backend)
    for clone in (design, copy.deepcopy(design), pickle.loads(pickle.dumps(design))):
        np.testing.assert_array_equal(clone.round(6), design.round(6))
        assert repr(clone).startswith(f"Design({len(design.support)} of 50 arms, rank=5")
        with pytest.raises(ValueError, match="read-only"):
            clone.weights[0] = 1


@given(
    n=st.integers(1, 900),
    d=st.integers(1, 9),
    levels=st.sampled_from([1, 3, 1000]),
    tol=st.sampled_from([3, 0.2, 1e-3, 1e-8]),
    seed=st.integers(0, 99),
)
def test_any_integer_arms_are_certified(n, d, levels, tol, seed, backend):
    rng = np.random.default_rng(seed)
    arms = rng.integers(-levels, levels + 1, (n, d))
    design = rbl.optimal_design(arms * 10.0 ** rng.integers(-99, 99, d), tol=tol, backend=backend)
    assert_certified(design, arms, np.linalg.matrix_rank(arms), tol)
