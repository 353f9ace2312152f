"""What robust_mean and spectral_filter share: awkward input, errors and the result."""

import copy
import dataclasses
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import rbl


@pytest.fixture(params=["spectral_filter", "with variance", "without variance"])
def method(request):
    return request.param


def call(method, X, variance=1.0, **options):
    if method == "spectral_filter":
        return rbl.spectral_filter(X, variance, **options)
    return rbl.robust_mean(X, variance=variance if method == "with variance" else None, **options)


@pytest.fixture
def estimate(method, backend):
    return lambda X, variance=1.0: call(method, X, variance, rng=0, backend=backend)


def normal(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


LINE = np.linspace(-1, 1, 50)[:, None] * [1, 2, -1]
YEARS = np.arange(1990.0, 2030)[:, None]
CLEAN = {
    "zeros": np.zeros((20, 3)),
    "identical": np.full((20, 3), 0.1),
    "identical and huge": np.full((20, 3), 1.7e308),
    "constant column": np.c_[normal(200, 2), np.full(200, 7.0)],
    "mostly identical": np.r_[np.zeros((120, 3)), normal(80, 3)],
    "one row": np.array([[1.0, -2.0]]),
    "two rows": np.array([[1.0, -2.0], [0.0, 5.0]]),
    "one column": normal(100, 1),
    "wide": normal(10, 70),
    "collinear": normal(200, 2) @ [[1, 0, 1, 2], [0, 1, 1, 0]],
    "line": LINE,
    "mixed scales": normal(200, 3) * [1e-8, 1, 1e8],
    "years": YEARS ** [0, 1, 2],
    "timestamps": 1.7e12 + normal(200, 2),
    "one-hot": np.eye(6)[np.random.default_rng(0).choice(6, 300, p=[0.5, 0.3, *[0.05] * 4])],
}


def top_variance(X):
    return (
        np.linalg.eigvalsh(np.atleast_2d(np.cov((X - X[0]).T, bias=True)))[-1] if len(X) > 1 else 0
    )


def assert_mean_of(result, rows):
    spread = np.abs(rows - rows[0]).max(axis=0)
    expected = rows[0] + (rows - rows[0]).mean(axis=0)
    assert (np.abs(result.mean - expected) <= 1e-9 * spread + 4e-16 * np.abs(expected)).all()


@pytest.mark.parametrize("case", CLEAN)
def test_clean_degenerate_data_gives_the_plain_mean(estimate, case):
    X = CLEAN[case]
    result = estimate(X, top_variance(X) or 1)
    assert result.converged
    assert result.inliers.all()
    assert result.top_eigenvalue == pytest.approx(top_variance(X), rel=1e-6)
    assert_mean_of(result, X)


@pytest.mark.parametrize("size", [1e4, 1e12, 1e300])
@pytest.mark.parametrize("case", [c for c in CLEAN if len(CLEAN[c]) > 2 and "huge" not in c])
def test_one_outlier_leaves_no_trace(estimate, case, size):
    X = CLEAN[case]
    variance = top_variance(X) or 1
    outlier = X[0] + min(size * variance**0.5, 1e300) if size < 1e300 else X[0] + size
    result = estimate(np.vstack([outlier, X]), variance)
    np.testing.assert_array_equal(result.inliers, np.arange(len(X) + 1) > 0)
    assert result.top_eigenvalue == pytest.approx(top_variance(X), rel=1e-6)
    assert_mean_of(result, X)


def test_outliers_of_every_magnitude(estimate):
    X = normal(1000, 4)
    X[:100] *= np.geomspace(1e4, 1e307, 100)[:, None]
    X[0], X[1] = np.finfo(float).max, -np.finfo(float).max
    result = estimate(X)
    np.testing.assert_array_equal(result.inliers, np.arange(1000) >= 100)
    assert_mean_of(result, X[100:])


@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e200, 1e305])
def test_data_of_any_magnitude(backend, scale):
    X = normal(200, 3)
    X[:10] += 100
    result = rbl.robust_mean(X * scale, rng=0, backend=backend)
    np.testing.assert_array_equal(result.inliers, np.arange(200) >= 10)
    np.testing.assert_allclose(result.mean / scale, X[10:].mean(axis=0), atol=2e-3)


def test_non_finite_and_masked_rows_are_counted_and_set_aside(estimate):
    X = np.ma.array(normal(100, 3), mask=False)
    X[0, 1], X[1, 2], X[2, 0], X[3, 0] = np.nan, np.inf, -np.inf, np.ma.masked
    with pytest.warns(rbl.DataWarning, match="4 of the 100 rows") as caught:
        result = estimate(X)
    assert caught[0].filename == __file__
    assert result.converged
    np.testing.assert_array_equal(result.inliers, np.arange(100) >= 4)
    assert_mean_of(result, X.data[4:])


def test_any_container_gives_the_same_answer(estimate, tmp_path):
    whole = np.round(3 * normal(300, 11)).astype(np.int64)
    whole[:9] = 10_000
    X = whole.astype(float)
    X.flags.writeable = False
    np.save(tmp_path / "X.npy", X)
    expected = estimate(X, 10)
    assert not expected.inliers[:9].any()
    for form in (
        whole,
        whole.tolist(),
        X.astype(np.float32),
        X.astype(">f8"),
        np.asfortranarray(X),
        np.asfortranarray(X, np.float32),
        np.repeat(X, 2, axis=1)[:, ::2],
        X[::-1, ::-1].copy()[::-1, ::-1],
        pd.DataFrame(whole).astype("Int64"),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
    ):
        result = estimate(form, 10)
        np.testing.assert_array_equal(result.inliers, expected.inliers)
        np.testing.assert_allclose(result.mean, expected.mean, atol=1e-12)


def test_threads_change_no_digit(method, monkeypatch):
    X = normal(40_000, 30)
    X[::10, 0] += 12
    results = []
    for threads in "13":
        monkeypatch.setenv("RBL_NUM_THREADS", threads)
        results.append(call(method, X, rng=5, backend="compiled"))
    np.testing.assert_array_equal(results[0].inliers, results[1].inliers)
    np.testing.assert_array_equal(results[0].mean, results[1].mean)
    assert_mean_of(results[0], X[results[0].inliers])


def test_very_wide_rows(method, monkeypatch):
    monkeypatch.setenv("RBL_NUM_THREADS", "2")
    X = normal(150, 803)
    X[:5] += 1e3
    result = call(method, X, variance=20, rng=0, backend="compiled")
    np.testing.assert_array_equal(result.inliers, np.arange(150) >= 5)
    centred = X[5:] - X[5:].mean(axis=0)
    assert result.top_eigenvalue == pytest.approx(np.linalg.norm(centred, 2) ** 2 / 145)


@settings(max_examples=60)
@given(
    X=arrays(
        float,
        st.tuples(st.integers(1, 30), st.integers(1, 5)),
        elements=st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 3),
    ),
    variance=st.floats(1e-300, 1e300),
)
def test_the_result_is_the_mean_of_at_least_half_the_rows(estimate, X, variance):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rbl.ConvergenceWarning)
        result = estimate(X, variance)
    kept = X[result.inliers]
    assert len(caught) == (not result.converged)
    assert 2 * len(kept) >= len(X)
    exact = [float(sum(map(Fraction, column)) / len(kept)) for column in kept.T]
    np.testing.assert_allclose(result.mean, exact, atol=1e-9 * np.abs(kept).max() + 1e-320)
    assert result.top_eigenvalue >= 0


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        ([], ValueError, "X is empty"),
        (np.empty((3, 0)), ValueError, "X is empty"),
        ([1.0, 2.0], ValueError, "X must be 2-dimensional"),
        ([[1, 2], [3]], ValueError, "X must be rectangular"),
        ([[1j]], TypeError, "complex"),
        ([["1"]], TypeError, "text"),
        ([[np.nan], [np.inf]], ValueError, "X has no finite row"),
    ],
)
def test_refuses_bad_rows(estimate, X, error, message):
    with pytest.raises(error, match=message):
        estimate(X)


@pytest.mark.parametrize("variance", [0, -1, np.nan, np.inf])
def test_refuses_a_bad_variance(variance):
    for method in ("spectral_filter", "with variance"):
        with pytest.raises(ValueError, match="variance must be"):
            call(method, LINE, variance)


@pytest.mark.parametrize("contamination", [-0.1, 0.5, np.nan])
def test_refuses_a_bad_contamination(contamination):
    with pytest.raises(ValueError, match="contamination must be"):
        rbl.robust_mean(LINE, contamination=contamination)


def test_the_result_is_frozen_short_and_portable():
    result = rbl.robust_mean([[0.0, 1.0], [2.0, 1.0]])
    assert repr(result) == "MeanResult(d=2, kept=2/2, top_eigenvalue=1, converged=True)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(twin) == repr(result)
        assert twin.mean.tolist() == [1, 1]
