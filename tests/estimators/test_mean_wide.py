"""Both filters on more columns than rows: gradients and embeddings."""

import tracemalloc
import warnings

import accuracy_gradients
import numpy as np
import pytest

import rbl


def error_ratio(X, m, share, truth):
    result = rbl.robust_mean(X, contamination=share, rng=0)
    assert result.converged
    return np.linalg.norm(result.mean - truth) / np.linalg.norm(X[m:].mean(axis=0) - truth)


@pytest.mark.parametrize("attack", accuracy_gradients.ATTACKS)
@pytest.mark.parametrize("law", ["independent", "network", "rank 20 and noise"])
def test_attacks_on_gradients_and_embeddings(law, attack):
    assert error_ratio(*accuracy_gradients.data(law, attack, seed=7)) <= 1.15


@pytest.mark.parametrize("attack", accuracy_gradients.ATTACKS)
def test_backends_keep_the_same_rows(attack):
    X = accuracy_gradients.data("network", attack, seed=7)[0][:, 1000:1400]
    compiled, twin = (
        rbl.robust_mean(X, contamination=0.2, rng=0, backend=name) for name in ("compiled", "numpy")
    )
    np.testing.assert_array_equal(compiled.inliers, twin.inliers)
    np.testing.assert_allclose(compiled.mean, twin.mean, atol=1e-12)
    assert compiled.top_eigenvalue == pytest.approx(twin.top_eigenvalue, rel=1e-6)


@pytest.mark.parametrize("copies", [2, 6])
def test_copies_of_a_central_vector_go(backend, copies):
    X = np.random.default_rng(0).normal(size=(40, 300))
    X[:copies] = X[-8:].mean(axis=0)
    result = rbl.robust_mean(X, contamination=0.15, rng=0, backend=backend)
    np.testing.assert_array_equal(result.inliers, np.arange(40) >= copies)


def test_empty_rows_among_sparse_counts_are_no_clump(backend):
    X = np.random.default_rng(0).poisson(0.2, (60, 200)) * (np.arange(60) >= 5)[:, None]
    assert rbl.robust_mean(X, rng=0, backend=backend).inliers.all()


def test_a_group_or_a_code_in_one_column_goes(backend):
    rng = np.random.default_rng(0)
    shifted, coded = rng.normal(size=(100, 300)), 1.0 * (rng.random((100, 300)) < 0.3)
    shifted[:10, 7] += 14
    coded[np.arange(10), np.arange(10)] = 99
    for X in (shifted, coded):
        result = rbl.robust_mean(X, rng=0, backend=backend)
        np.testing.assert_array_equal(result.inliers, np.arange(100) >= 10)


def test_units_do_not_matter(backend):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 500))
    X[:4] += rng.normal(size=500)
    result = rbl.robust_mean(X * np.geomspace(1e-100, 1e100, 500), rng=0, backend=backend)
    np.testing.assert_array_equal(result.inliers, np.arange(40) >= 4)


def test_every_kind_of_trouble_at_once(backend):
    X = accuracy_gradients.data("network", "a little is enough", seed=0)[0][:, :1000]
    X[10, 0], X[11, 500], X[12:36, 600] = np.nan, 1e300, 1e200
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = rbl.robust_mean(X, contamination=0.2, variance=1e-9, rng=0, backend=backend)
    assert not result.inliers[:12].any()
    assert not result.converged


def test_no_square_of_the_long_side_is_formed(backend):
    X = np.random.default_rng(0).normal(size=(6, 200_000 if backend == "compiled" else 1000))
    X[0] += 50
    tracemalloc.start()  # which sees the twin's arrays. A kernel would need 320 GB
    try:
        results = (
            rbl.robust_mean(X, contamination=0.2, rng=0, backend=backend),
            rbl.spectral_filter(X, X.shape[1] / 5, rng=0, backend=backend),
        )
        assert tracemalloc.get_traced_memory()[1] < 40 * X.nbytes
    finally:
        tracemalloc.stop()
    assert [result.inliers.tolist() for result in results] == [[False] + [True] * 5] * 2
