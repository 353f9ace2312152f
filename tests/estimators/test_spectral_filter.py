"""spectral_filter has the outcomes of Algorithm 2. test_mean.py covers awkward input."""

import warnings
from collections import Counter, defaultdict

import numpy as np
import pytest
from scipy import stats

import rbl


def exact_outcomes(X, variance, power=2):
    """Follow every branch of Algorithm 2. Another `power` gives a wrong law, as a control."""
    outcomes, level = Counter(), {tuple(range(len(X))): 1.0}
    for removed in range(len(X) // 2 + 1):
        following = defaultdict(float)
        for kept, chance in level.items():
            centred = X[list(kept)] - X[list(kept)].mean(axis=0)
            values, vectors = np.linalg.eigh(centred.T @ centred / len(kept))
            if values[-1] < 4 * variance or removed == len(X) // 2:
                outcomes[kept] += chance
                continue
            scores = np.abs(centred @ vectors[:, -1]) ** power
            for position, score in enumerate(scores / scores.sum()):
                following[kept[:position] + kept[position + 1 :]] += chance * score
        level = following
    return outcomes


def goodness_of_fit(seen, chances):
    draws = seen.total()
    common = [outcome for outcome, chance in chances.items() if chance * draws >= 10]
    observed = [seen[outcome] for outcome in common]
    expected = [chances[outcome] * draws for outcome in common]
    observed[-1] += draws - sum(observed)
    expected[-1] += draws - sum(expected)
    return stats.chisquare(observed, expected).pvalue


def sample_inliers(X, variance, draws, backend):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbl.ConvergenceWarning)
        return [
            rbl.spectral_filter(X, variance, rng=rng, backend=backend).inliers for _ in range(draws)
        ]


CORE = [[0.3, 0.1], [-0.5, 0.4], [0.2, -0.7], [1.0, 0.9], [-0.9, -0.2]]
SMALL = {
    "general": ([*CORE, [4, 1], [3, -3], [-1, 5]], 0.4),
    # The axes are always eigenvectors, and they take turns at the top.
    "axes": ([[6, 0], [-5, 0], [-1, 0], [0, 4.5], [0, -4], [0, -0.5], *[[0, 0]] * 3], 0.5),
    "huge": ([*CORE, [4, 1], [3, -3], [1e12, -1e11], [2e12, 0], [0, 1e6]], 0.6),
}


@pytest.mark.parametrize("case", SMALL)
def test_outcomes_have_the_exact_probabilities(backend, case):
    X, variance = np.array(SMALL[case][0], dtype=float), SMALL[case][1]
    draws = 4000 if backend == "compiled" else 800
    seen = Counter(tuple(np.flatnonzero(k)) for k in sample_inliers(X, variance, draws, backend))
    exact = exact_outcomes(X, variance)
    assert seen.keys() <= exact.keys()
    assert goodness_of_fit(seen, exact) > 1e-3
    assert goodness_of_fit(seen, exact_outcomes(X, variance, power=1)) < 1e-6


def test_a_long_run_has_the_exact_probabilities():
    """Many removals share one stale eigenvector here. Repeated rows keep the tree small."""
    points = np.array([[0, 0], [6, 2], [4.5, -3.5], [-1, 1]], dtype=float)
    counts, variance = (44, 12, 7, 3), 0.9
    exact, level = Counter(), {counts: 1.0}
    while level:
        following = defaultdict(float)
        for left, chance in level.items():
            centred = points - np.average(points, axis=0, weights=left)
            values, vectors = np.linalg.eigh(centred.T * left @ centred / sum(left))
            if values[-1] < 4 * variance:
                exact[left] += chance
                continue
            scores = left * (centred @ vectors[:, -1]) ** 2
            for k in np.flatnonzero(scores):
                following[tuple(left - (np.arange(4) == k))] += chance * scores[k] / scores.sum()
        level = {left: chance for left, chance in following.items() if chance > 1e-7}
    kinds = np.repeat(np.arange(4), counts)
    runs = sample_inliers(points[kinds], variance, 3000, "compiled")
    seen = Counter(tuple(np.bincount(kinds[kept], minlength=4)) for kept in runs)
    assert goodness_of_fit(seen, exact) > 1e-3


def test_stops_as_soon_as_the_eigenvalue_is_below_the_threshold(instructions):
    X = np.random.default_rng(0).normal(size=(5000, 21))
    X[:500, 3] += 10
    result = rbl.spectral_filter(X, 1, rng=0, backend="compiled")
    top = np.linalg.eigvalsh(np.cov(X[result.inliers].T, bias=True))[-1]
    assert result.converged
    assert result.top_eigenvalue == pytest.approx(top, rel=1e-9)
    assert 3.95 < top < 4
    np.testing.assert_allclose(result.mean, X[result.inliers].mean(axis=0), atol=1e-12)


def test_the_threshold_is_strict(backend):
    X = [[-2.0], [2.0]]
    assert rbl.spectral_filter(X, 1.0001, backend=backend).inliers.sum() == 2
    assert rbl.spectral_filter(X, 1, backend=backend).inliers.sum() == 1


@pytest.mark.parametrize("d", [12, 200])
def test_tied_directions_are_all_filtered(instructions, d):
    X = np.random.default_rng(0).normal(size=(600, d))
    X[:120] = 30 * np.eye(d)[np.arange(120) % 6]
    result = rbl.spectral_filter(X, 1, rng=0, backend="compiled")
    top = np.linalg.eigvalsh(np.cov(X[result.inliers].T, bias=True))[-1]
    assert result.top_eigenvalue == pytest.approx(top, rel=1e-9)
    assert top < 4
    assert result.inliers[120:].mean() > 0.9


@pytest.mark.parametrize("d", [9, 200])
def test_rotating_into_more_dimensions_changes_no_probability(d):
    """The two sizes reach the direct and the iterative eigensolver."""
    X, variance = np.array(SMALL["axes"][0], dtype=float), SMALL["axes"][1]
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(d, 2)))[0].T
    runs = sample_inliers(X @ plane, variance, 600, "compiled")
    seen = Counter(tuple(np.flatnonzero(kept)) for kept in runs)
    exact = exact_outcomes(X, variance)
    assert seen.keys() <= exact.keys()
    assert goodness_of_fit(seen, exact) > 1e-3


def test_a_variance_far_too_small_keeps_half_and_warns(backend):
    X = np.random.default_rng(0).normal(size=(201, 3))
    with pytest.warns(rbl.ConvergenceWarning, match="100 of 201 rows.*4 \\* variance = 4e-06"):
        result = rbl.spectral_filter(X, 1e-6, rng=0, backend=backend)
    assert not result.converged
    assert result.inliers.sum() == 101
    top = np.linalg.eigvalsh(np.cov(X[result.inliers].T, bias=True))[-1]
    assert result.top_eigenvalue == pytest.approx(top)
