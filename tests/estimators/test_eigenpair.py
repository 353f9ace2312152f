"""leading_eigenpair against LAPACK and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import rbl


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values), len(values))))[0]
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2, basis


def assert_leading(matrix, pair, tol=1e-8):
    value, vector = pair
    values = np.linalg.eigvalsh(matrix)
    slack = 1e-13 * np.abs(values).max()
    assert abs(value - values[-1]) <= tol * abs(value) + slack
    assert np.linalg.norm(matrix @ vector - value * vector) <= tol * abs(value) + slack
    assert np.linalg.norm(vector) == pytest.approx(1, abs=1e-14)
    assert vector[np.abs(vector).argmax()] > 0


@pytest.mark.parametrize("d", [1, 2, 3, 7, 8, 9, 33, 150])
def test_matches_lapack(instructions, d):
    rows = np.random.default_rng(d).normal(size=(3 * d, d))
    assert_leading(rows.T @ rows, rbl.leading_eigenpair(rows.T @ rows, backend="compiled"))


def test_second_difference_matrix_has_its_closed_form(backend):
    d = 200
    matrix = 2 * np.eye(d) + np.eye(d, k=1) + np.eye(d, k=-1)
    value, vector = rbl.leading_eigenpair(matrix, backend=backend)
    wave = np.sin(np.pi * np.arange(1, d + 1) / (d + 1))
    assert value == pytest.approx(2 + 2 * np.cos(np.pi / (d + 1)), rel=1e-13)
    np.testing.assert_allclose(vector, wave / np.linalg.norm(wave), atol=1e-7)


@pytest.mark.parametrize(
    "values",
    [
        np.zeros(5),
        np.ones(5),
        np.r_[np.zeros(40), 1],
        np.r_[np.ones(40), 1 + 1e-6],
        np.r_[np.linspace(0, 1, 80), 1, 1],
        np.r_[np.linspace(0, 1, 80), 1 + 1e-7],
        1 - np.geomspace(1e-12, 1, 60),
        np.geomspace(1e-30, 1, 60),
        np.r_[-100, -3, 0.5, 1],
        np.r_[-3.0, -2, -1],
    ],
)
def test_hard_spectra(backend, values):
    matrix, _ = with_spectrum(values)
    assert_leading(matrix, rbl.leading_eigenpair(matrix, backend=backend))


@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-8, 1e-300])
@pytest.mark.parametrize("position", [0, -2, -1])
def test_a_start_on_any_eigenvector_finds_the_top(backend, tol, position):
    matrix = np.diag(np.r_[np.linspace(0, 1, 49), 1.05])
    start = np.eye(50)[position] * 1e300
    pair = rbl.leading_eigenpair(matrix, start=start, tol=tol, backend=backend)
    assert_leading(matrix, pair, tol)


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e200, 1e307])
def test_any_scale(backend, scale):
    value, vector = rbl.leading_eigenpair(np.array([[5, 2], [2, 2]]) * scale, backend=backend)
    assert value / scale == pytest.approx(6)
    np.testing.assert_allclose(vector, np.array([2, 1]) / 5**0.5)


def test_any_layout(backend):
    rows = np.random.default_rng(0).integers(-5, 5, size=(60, 37))
    matrix = rows.T @ rows
    wide = np.repeat(matrix, 2, axis=1).astype(float)
    backwards = matrix[::-1, ::-1].astype(float, order="C")[::-1, ::-1]
    fortran = np.asfortranarray(matrix, float)
    for form in (matrix, matrix.tolist(), np.float32(matrix), fortran, wide[:, ::2], backwards):
        assert_leading(matrix, rbl.leading_eigenpair(form, backend=backend))


def test_threads_change_no_digit(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(5, 1100))
    pairs = []
    for threads in "13":
        monkeypatch.setenv("RBL_NUM_THREADS", threads)
        pairs.append(rbl.leading_eigenpair(rows.T @ rows, backend="compiled"))
    assert pairs[0][0] == pairs[1][0] == pytest.approx(np.linalg.norm(rows, 2) ** 2)
    np.testing.assert_array_equal(pairs[0][1], pairs[1][1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("place", [(0, 69), (69, 0), (31, 32), (65, 68), (40, 33)])
def test_every_entry_is_checked_and_rounding_is_allowed(backend, place, dtype):
    matrix, allowed = np.ones((70, 70), dtype), np.finfo(dtype).eps ** 0.5
    matrix[place] = 1 + allowed / 2
    assert rbl.leading_eigenpair(matrix, backend=backend)[0] == pytest.approx(70)
    matrix[place] = 1 + 2 * allowed
    with pytest.raises(ValueError, match=rf"symmetric, but entry \({min(place)}, {max(place)}\)"):
        rbl.leading_eigenpair(matrix, backend=backend)
    for entry in (np.nan, np.inf):
        matrix[place] = entry
        with pytest.raises(ValueError, match=f"row {place[0]} has {entry} in column {place[1]}"):
            rbl.leading_eigenpair(matrix, backend=backend)


@given(arrays(float, st.tuples(st.integers(1, 9), st.integers(1, 9)), elements=st.integers(-9, 9)))
def test_any_gram_matrix(backend, rows):
    assert_leading(rows.T @ rows, rbl.leading_eigenpair(rows.T @ rows, backend=backend))


@pytest.mark.parametrize(
    ("matrix", "options", "error", "message"),
    [
        (np.ones((2, 3)), {}, ValueError, "matrix must be square"),
        ([[1, 2], [0, 1]], {}, ValueError, r"symmetric, but entry \(0, 1\)"),
        (np.eye(300, k=-299), {}, ValueError, r"symmetric, but entry \(0, 299\)"),
        ([[1, 0], [0, np.nan]], {}, ValueError, "row 1"),
        (np.empty((0, 0)), {}, ValueError, "empty"),
        ([[1j]], {}, TypeError, "complex"),
        (np.full((2, 2), 1e308), {}, OverflowError, "too large"),
        (np.eye(2), {"start": [1, 2, 3]}, ValueError, "start must have 2"),
        (np.eye(2), {"start": [0, 0]}, ValueError, "start must not be all zeros"),
        (np.eye(2), {"start": [1, np.inf]}, ValueError, "start must be finite"),
        (np.eye(2), {"tol": 0}, ValueError, "tol must be above 0"),
    ],
)
def test_refuses_bad_input(backend, matrix, options, error, message):
    with pytest.raises(error, match=message):
        rbl.leading_eigenpair(matrix, **options, backend=backend)
