"""The whitening matrix has the right rank, and makes the columns orthonormal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbl._backend.linalg import kernels


def whiten(matrix, backend, keep=None, threads=1):
    return kernels(backend).whiten(matrix, keep, threads)


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def one_hot(n):
    levels = np.random.default_rng(0).integers(4, size=(3, n))
    return np.column_stack([np.ones(n), *np.eye(4)[levels]])


def timestamps(n, step):
    return np.column_stack([np.ones(n), 1.7e12 + step * np.arange(n)])


YEARS = np.arange(1990.0, 2025)
# name: matrix, rank, how near to orthonormal its own rounding allows
CASES = {
    "plain": (gaussian(300, 11), 11, 1e-13),
    "1e-8 beside 1e8": (gaussian(50, 3) * [1e-8, 1, 1e8], 3, 1e-13),
    "1e-200 beside 1e200": (gaussian(50, 3) * [1e-200, 1, 1e200], 3, 1e-13),
    "all 1e-200": (gaussian(50, 3) * 1e-200, 3, 1e-13),
    "all 1e300": (gaussian(50, 3) * 1e300, 3, 1e-13),
    "quadratic in years": (np.vander(YEARS, 3), 3, 1e-9),
    "quartic in years": (np.vander(YEARS, 5), 5, 1e-4),
    "float32 years": (np.vander(YEARS, 3).astype(np.float32), 3, 1e-9),
    "timestamps": (timestamps(1000, 6e4), 2, 1e-9),
    "ten milliseconds": (timestamps(10, 1), 2, 1e-3),
    "timestamps twice": (timestamps(999, 1e3) @ [[1, 0, 5], [0, 1, 1e-3]], 2, 1e-8),
    "one timestamp": (timestamps(200_000, 0) * [0.1, 1 / 3], 1, 1e-11),
    "collinear": (gaussian(200, 4) @ gaussian(4, 9, 1), 4, 1e-10),
    "float32 collinear": (np.float32(gaussian(200, 20)) @ np.float32(gaussian(20, 30)), 20, 1e-10),
    "nearly collinear": (gaussian(200, 2) @ [[1, 1], [0, 1e-10]], 2, 1e-5),
    "zero column": (gaussian(20, 3) * [1, 0, 1], 2, 1e-13),
    "zeros": (np.zeros((5, 3)), 0, 0),
    "one-hot": (one_hot(20_000), 10, 1e-11),
    "indicators": (np.eye(40)[np.arange(90) % 37] * gaussian(90, 1), 37, 1e-15),
    "extreme indicators": (np.diag(np.logspace(-200, 200, 40)), 40, 1e-15),
    "indicators but for the last row": (np.r_[np.eye(39, 40), np.ones((1, 40))], 40, 1e-12),
    "many zeros": (np.zeros((50, 40)), 0, 0),
    "wide": (gaussian(6, 40), 6, 1e-10),
    "wide and repeated": (np.tile(gaussian(3, 40), (4, 1)), 3, 1e-10),
    "wide, with a poor start": (np.vander(np.linspace(1, 2, 5), 30), 5, 1e-9),
    "wide and extreme": (gaussian(4, 9) * np.logspace(-280, 280, 9), 4, 1e-10),
    "wide float32": (np.float32(gaussian(9, 3) @ gaussian(3, 50)), 3, 1e-10),
    "wide zeros": (np.zeros((2, 9)), 0, 0),
    "one row": (gaussian(1, 4), 1, 1e-15),
    "monomials": (np.vander(np.linspace(0, 1, 200), 14), 14, 1e-6),
}


@pytest.mark.parametrize("case", CASES)
def test_rank_and_orthonormality(case, backend):
    matrix, rank, accuracy = CASES[case]
    whitener = whiten(matrix, backend)
    assert whitener.shape == (matrix.shape[1], rank)
    assert whitener.flags.c_contiguous
    basis = matrix @ whitener
    np.testing.assert_allclose(basis.T @ basis, np.eye(rank), atol=accuracy)


@pytest.mark.parametrize("case", CASES)
def test_backends_choose_the_same_basis(case, instructions):
    matrix, _, accuracy = CASES[case]
    ours, twins = (matrix @ whiten(matrix, name) for name in ("compiled", "numpy"))
    np.testing.assert_allclose(ours, twins, atol=10 * accuracy)


def test_indicators_are_checked_like_any_matrix(backend):
    matrix = np.eye(40)
    matrix[7, 7] = np.nan
    assert whiten(matrix, backend, np.arange(40) != 7).shape == (40, 39)
    with pytest.raises(FloatingPointError):
        whiten(matrix, backend)


def test_only_kept_rows_count(backend):
    matrix, keep = gaussian(700, 5), np.random.default_rng(1).random(700) < 0.7
    matrix[keep, 4] = matrix[keep, 0]
    matrix[np.argmin(keep)] = np.nan
    np.testing.assert_allclose(whiten(matrix, backend, keep), whiten(matrix[keep], backend))
    assert whiten(matrix, backend, keep).shape == (5, 4)
    two = keep & (np.cumsum(keep) <= 2)
    np.testing.assert_allclose(whiten(matrix, backend, two), whiten(matrix[two], backend))
    assert whiten(matrix, backend, np.zeros(700, bool)).shape == (5, 0)


def test_layout_and_threads_change_nothing():
    matrix = gaussian(30_000, 12) @ gaussian(12, 20)
    expected = whiten(matrix, "compiled")
    for view in (np.asfortranarray(matrix), np.repeat(matrix, 2, axis=1)[:, ::2]):
        np.testing.assert_array_equal(whiten(view, "compiled", threads=3), expected)


@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("shape", [(300, 4), (4, 300)])
def test_a_non_finite_entry_is_an_error(entry, shape, backend):
    matrix = gaussian(*shape)
    matrix[3, 2] = entry
    with pytest.raises(FloatingPointError):
        whiten(matrix, backend)


def test_a_column_without_a_finite_inverse_is_an_error(backend):
    with pytest.raises(ValueError, match="column 1 is so small"):
        whiten(gaussian(9, 2) * [1, 1e-315], backend)


@given(n=st.integers(1, 40), d=st.integers(1, 20), rank=st.integers(0, 20), seed=st.integers(0, 99))
def test_rank_ignores_column_scales(n, d, rank, seed, backend):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, d))
    matrix *= 10.0 ** rng.integers(-250, 250, d)
    basis = matrix @ whiten(matrix, backend)
    np.testing.assert_allclose(basis.T @ basis, np.eye(min(n, d, rank)), atol=1e-9)
