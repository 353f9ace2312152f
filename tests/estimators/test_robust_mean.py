"""The accuracy of robust_mean, and its two backends against each other."""

import numpy as np
import pytest

import rbl


def attack(name, m, d, rng):
    axes = np.linalg.qr(rng.normal(size=(d, 10)))[0].T
    turned = np.cos(np.radians(75)) * axes[0] + np.sin(np.radians(75)) * axes[1]
    noise = rng.normal(size=(m, d))
    return {
        "near": d**0.5 * axes[0] + 0.1 * noise,
        "far": 20 * d**0.5 * axes[0] + 0.1 * noise,
        "two": d**0.5 * np.array([axes[0], turned])[np.arange(m) % 2] + 0.1 * noise,
        "ten": d**0.5 * axes[np.arange(m) % 10] + 0.3 * noise,
        "box": rng.uniform(0, 2, size=(m, d)),
        "close": 3 * axes[0] + 0.1 * noise,
        "shoulder": 3.5 * axes[0] + noise,
        "halo": 4 * noise,
        "ray": rng.uniform(0, 30, size=(m, 1)) * axes[0] + noise,
    }[name]


def clean(name, n, d, rng):
    """Return rows of mean 0."""
    normal = rng.normal(size=(n, d))
    chances = np.geomspace(0.4, 0.005, d)
    lags = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return {
        "normal": lambda: normal,
        "correlated": lambda: normal @ np.linalg.cholesky(0.9**lags).T,
        "uneven": lambda: normal * np.geomspace(0.1, 10, d),
        "t5": lambda: rng.standard_t(5, size=(n, d)),
        "joint t5": lambda: normal / np.sqrt(rng.chisquare(5, size=(n, 1)) / 5),
        "exponential": lambda: (rng.exponential(size=(n, d)) - 1) * np.geomspace(5, 1, d),
        "lognormal": lambda: np.exp(normal) - np.exp(0.5),
        "binary": lambda: (rng.random((n, d)) < chances) - chances,
        "counts": lambda: rng.poisson(0.5, size=(n, d)) - 0.5,
    }[name]()


def data(inliers, outliers, n, d, seed, share=0.1):
    rng = np.random.default_rng(seed)
    X, m = clean(inliers, n, d, rng), int(share * n) if outliers else 0
    if m:
        X[:m] = attack(outliers, m, d, rng)
    return X, m


def error_ratio(inliers, outliers, n, d, share=0.1, **options):
    """Return the median error over that of the mean of the clean rows.

    The slow twin is held to the kernel by test_backends_keep_the_same_rows.
    """
    ratios = []
    for seed in range(3 if n <= 5000 else 1):
        X, m = data(inliers, outliers, n, d, seed, share)
        result = rbl.robust_mean(X, contamination=share, rng=seed, **options)
        ratios.append(np.linalg.norm(result.mean) / np.linalg.norm(X[m:].mean(axis=0)))
    return np.median(ratios)


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("n", [1000, 10_000])
@pytest.mark.parametrize("outliers", ["near", "far", "two", "ten", "box"])
def test_standard_attacks(outliers, n, variance):
    assert error_ratio("normal", outliers, n, 100, variance=variance) <= 1.15


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("outliers", ["close", "shoulder", "halo", "ray"])
def test_subtle_attacks(outliers, variance):
    assert error_ratio("normal", outliers, 10_000, 100, variance=variance) <= 1.3


@pytest.mark.parametrize(("n", "d"), [(1000, 100), (5000, 5), (5000, 1)])
@pytest.mark.parametrize(
    "inliers",
    [
        "normal",
        "correlated",
        "uneven",
        "t5",
        "joint t5",
        "exponential",
        "lognormal",
        "binary",
        "counts",
    ],
)
def test_clean_data_is_left_alone(inliers, n, d):
    assert error_ratio(inliers, None, n, d) <= 1.25


@pytest.mark.parametrize("inliers", ["correlated", "uneven", "joint t5", "exponential", "binary"])
def test_an_attack_on_other_inliers(inliers):
    assert error_ratio(inliers, "near", 2000, 100) <= 1.15


@pytest.mark.parametrize("inliers", ["t5", "joint t5", "lognormal", "binary"])
def test_a_tight_cluster_among_few_irregular_columns(backend, inliers):
    X, m = data(inliers, None, 2000, 20, seed=0)[0], 200
    rng = np.random.default_rng(1)
    X[:m] = X.std(axis=0) * rng.normal(2.5 * rng.choice([-1, 1], 20), 0.1, (m, 20))
    inliers = rbl.robust_mean(X, rng=0, backend=backend).inliers
    assert inliers[:m].mean() < 0.02  # heavy tails overlap the cluster
    assert inliers[m:].mean() > 0.98


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("share", [0.24, 0.4, 0.49])
def test_heavy_contamination(share, variance):
    assert error_ratio("normal", "near", 2000, 100, share, variance=variance) <= 1.15


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize(("n", "d"), [(24, 1), (30, 3), (40, 10), (30, 60)])
def test_small_samples(backend, n, d, variance):
    X = np.random.default_rng(n + d).normal(size=(n, d))
    X[:2] += 30 / d**0.5
    result = rbl.robust_mean(X, variance=variance, rng=0, backend=backend)
    np.testing.assert_array_equal(result.inliers, np.arange(n) >= 2)


@pytest.mark.parametrize("count", [1, 200])
def test_outliers_in_a_tiny_column_beside_a_huge_one(backend, count):
    X = np.random.default_rng(0).normal(size=(6000, 4)) * [1e8, 1, 1, 1e-8]
    X[:count, 3] = 1e-5
    result = rbl.robust_mean(X, rng=0, backend=backend)
    np.testing.assert_array_equal(result.inliers, np.arange(6000) >= count)
    np.testing.assert_allclose(result.mean, X[count:].mean(axis=0), rtol=1e-7)


def test_a_row_that_breaks_only_a_correlation(backend):
    X = np.random.default_rng(0).normal(size=(1000, 3))
    X[:, 2] = X[:, 0] + 0.01 * X[:, 2]
    X[7] = [1, 0, -1]
    assert np.flatnonzero(~rbl.robust_mean(X, rng=0, backend=backend).inliers).tolist() == [7]


def test_a_variance_protects_rare_events(backend):
    X = (np.arange(5000) < 125).astype(float)[:, None]  # 2.5%, where the variance says 2%
    result = rbl.robust_mean(X, variance=0.02 * 0.98, rng=0, backend=backend)
    assert 0.02 <= result.mean[0] < 0.022
    assert rbl.robust_mean(X, variance=0.25, rng=0, backend=backend).inliers.all()


def test_the_order_of_rows_does_not_fool_the_samples():
    X = np.random.default_rng(0).normal(size=(81_920, 3))
    X[::5] += 50
    result = rbl.robust_mean(X, contamination=0.2, rng=0, backend="compiled")
    np.testing.assert_array_equal(result.inliers, np.arange(len(X)) % 5 != 0)


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6), (-1e150, 1e151)])
def test_follows_shifts_and_scales(backend, scale, shift, variance):
    X, _ = data("normal", "two", 1000, 60, seed=0)
    base = rbl.robust_mean(X, variance=variance, rng=0, backend=backend)
    bound = variance and variance * scale**2
    moved = rbl.robust_mean(X * scale + shift, variance=bound, rng=0, backend=backend)
    np.testing.assert_array_equal(moved.inliers, base.inliers)
    np.testing.assert_allclose((moved.mean - shift) / scale, base.mean, atol=1e-8)


@pytest.mark.parametrize(
    ("inliers", "outliers", "variance"),
    [
        ("normal", "ten", None),
        ("exponential", "box", None),
        ("normal", "shoulder", None),
        ("normal", "shoulder", 1),
        ("normal", "halo", 1),
        ("normal", "ray", 1),
        ("correlated", "near", None),
        ("binary", "two", None),
        ("lognormal", "far", None),
    ],
)
def test_backends_keep_the_same_rows(instructions, inliers, outliers, variance):
    X, _ = data(inliers, outliers, 1500, 53, seed=1)
    compiled, twin = (
        rbl.robust_mean(X, variance=variance, rng=0, backend=name) for name in ("compiled", "numpy")
    )
    assert not compiled.inliers.all()
    np.testing.assert_array_equal(compiled.inliers, twin.inliers)
    np.testing.assert_allclose(compiled.mean, twin.mean, atol=1e-11)
    assert compiled.top_eigenvalue == pytest.approx(twin.top_eigenvalue, rel=1e-7)


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("distance", [10, 1e9, 1e300])
def test_too_many_outliers_are_reported(backend, distance, variance):
    X = np.random.default_rng(0).normal(size=(1000, 5))
    X[:300] += distance
    with pytest.warns(rbl.ConvergenceWarning, match="of 1,000 rows.*contamination=0.1 allows 170"):
        result = rbl.robust_mean(X, variance=variance, rng=0, backend=backend)
    assert not result.converged
    assert result.inliers.sum() >= 830
    np.testing.assert_allclose(result.mean, X[result.inliers].mean(axis=0))


@pytest.mark.parametrize("variance", [0.1, 1e-300])
def test_a_variance_far_too_small_is_reported(backend, variance):
    X = np.random.default_rng(0).normal(size=(1000, 5))
    with pytest.warns(rbl.ConvergenceWarning, match=f"eigenvalue is 1.* variance={variance}"):
        result = rbl.robust_mean(X, variance=variance, rng=0, backend=backend)
    assert not result.converged
    assert result.inliers.sum() >= 830


def test_no_contamination_removes_nothing(backend):
    X = np.random.default_rng(0).normal(size=(100, 2))
    assert rbl.robust_mean(X, contamination=0, backend=backend).inliers.all()
    X[0] = 100
    with pytest.warns(rbl.ConvergenceWarning, match="allows 0"):
        assert rbl.robust_mean(X, contamination=0, backend=backend).inliers.all()
