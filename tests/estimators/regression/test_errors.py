"""Standard errors, weights, sources and the printed table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbl


def problem(seed, n=300, d=4):
    rng = np.random.default_rng(seed)
    return rng, np.column_stack([np.ones(n), rng.normal(size=(n, d - 1))]), rng.normal(size=n)


def hc3(A, y):
    inverse = np.linalg.pinv(A)
    deleted = (y - A @ (inverse @ y)) / (1 - np.sum(A * inverse.T, axis=1))
    return inverse @ y, np.sqrt(inverse**2 @ deleted**2)


@pytest.mark.parametrize("shape", ["plain", "offset", "collinear"])
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_the_closed_form(backend, shape, weighted):
    rng, A, y = problem(0)
    A = {"plain": A, "offset": A + 1e4 * np.eye(4)[1], "collinear": A[:, [0, 1, 1, 2]]}[shape]
    weights = rng.integers(0, 5, len(y)) if weighted else np.ones(len(y))
    y[:20] = 100
    fit = rbl.robust_regression(A, y, sample_weight=weights, rng=0, backend=backend)
    assert_array_equal(fit.inliers, (y != 100) & (weights > 0))
    roots = np.sqrt(weights * fit.inliers)
    assert_allclose([fit.coef, fit.stderr], hc3(A * roots[:, None], y * roots), rtol=1e-6)


@pytest.mark.parametrize("far", [1, 30, 300])
def test_tall_data_match_the_closed_form(backend, far):
    rng, A, noise = problem(1, n=30_000)
    A[:, 2] += 2 * A[:, 1] + 1
    A[0, 3] = far
    y = noise * (1 + np.abs(A[:, 1])) + 40 * (np.arange(len(A)) == 0)
    A *= [1, 1e-150, 1e150, 1]
    fit = rbl.robust_regression(A, y, contamination=0, rng=rng, backend=backend)
    units = np.abs(A).max(axis=0)
    assert_allclose(fit.stderr * units, hc3(A / units, y)[1], rtol=1e-3 if far == 1 else 1e-6)


@pytest.mark.parametrize("n", [50, 500])
@pytest.mark.parametrize("noise", ["normal", "gross", "unequal", "t3", "skewed"])
def test_intervals_cover(n, noise):
    covered = []
    for seed in range(120_000 // (n + 250)):
        rng, A, y = problem(seed, n)
        y[: n // 10] += 30 * (noise == "gross")
        others = {
            "unequal": y * np.exp(A[:, 1] / 2),
            "t3": rng.standard_t(3, n),
            "skewed": rng.exponential(size=n) - 1,
        }
        fit = rbl.robust_regression(A, others.get(noise, y), rng=seed)
        covered.append(np.abs(fit.coef) < 1.96 * fit.stderr)
    assert (0.93 if n > 50 or noise in ("normal", "gross") else 0.91) < np.mean(covered) < 0.97


def test_an_exact_fit_has_no_error_only_if_a_row_is_to_spare():
    assert np.isnan(rbl.robust_regression(np.eye(2), [1, 2]).stderr).all()
    assert_allclose(rbl.robust_regression(np.eye(2), [1, 2], noise_scale=3).stderr, 3)
    assert rbl.robust_regression(np.ones((5, 1)), np.full(5, 2)).stderr < 1e-14


def test_a_heavy_weight_does_not_protect_a_false_row_and_a_zero_hides_one():
    _, A, y = problem(1)
    y[:2], weights = (50, np.nan), np.r_[1e300, 0, np.full(298, 3.0)]
    fit = rbl.robust_regression(A, y, sample_weight=weights, rng=0)
    assert_allclose([fit.coef, fit.stderr], hc3(A[2:], y[2:]))


@pytest.mark.parametrize(
    ("weights", "words"),
    [([1, -1, 1], "row 1"), ([1, 1, np.nan], "row 2"), ([0, 0, 0], "zero"), ([1, 1], "one entry")],
)
def test_bad_weights(weights, words):
    with pytest.raises(ValueError, match=f"sample_weight.*{words}"):
        rbl.robust_regression(np.ones((3, 1)), [1, 2, 3], sample_weight=weights)


def test_a_data_frame_names_the_printed_rows():
    frame = pd.DataFrame({"one": 1, "x\x1b[2J": np.arange(10.0)})
    fit = rbl.robust_regression(frame, 3 + 2 * np.arange(10) + np.tile([0.1, -0.1], 5))
    lines = [line.split() for line in str(fit).splitlines()]
    assert fit.names == ("one", "x\x1b[2J") and fit.sources is None
    assert [line[0] for line in lines] == ["column", "one", r"x\x1b[2J", "kept"]
    assert_allclose(np.array(lines[2][1:3], float), [fit.coef[1], fit.stderr[1]], rtol=1e-3)


class TestSources:
    def test_liars_who_send_possible_values_are_named(self, backend):
        rng, A, _ = problem(2, n=6000)
        y, who = 1.0 * (rng.random(6000) < 0.5 + 0.1 * A[:, 1]), np.arange(6000) % 100
        y[who < 10] = A[who < 10, 1] < 0
        y[-1] = 1e6
        fit = rbl.robust_regression(A, y, sources=[f"s{i}" for i in who], rng=0, backend=backend)
        assert set(fit.sources.names[:10]) == {f"s{i}" for i in range(10)}
        assert not fit.inliers[who < 10].any() and not fit.inliers[-1]
        assert_allclose(fit.coef, hc3(A[who >= 10][:-1], y[who >= 10][:-1])[0], atol=0.002)

    @pytest.mark.parametrize("shift", [0.3, 3, 50])
    def test_a_flood_from_one_source_does_not_outvote_the_rest(self, shift):
        _, A, y = problem(3, n=12_000)
        who = np.where(np.arange(12_000) < 2000, np.arange(12_000) % 100, -1)
        y[-1] = 1e6
        fit = rbl.robust_regression(A, y + shift * (who < 0), sources=who, rng=0)
        assert abs(fit.coef[0]) < 0.08 and fit.inliers[:2000].all() and not fit.inliers[-1]

    def test_intervals_allow_for_sources_that_differ(self):
        covered = []
        for seed in range(100):
            rng, A, y = problem(seed, n=1200)
            who = rng.integers(40, size=1200)
            y += np.sum(A * rng.normal(0, 0.3, (40, 4))[who], axis=1)
            fit = rbl.robust_regression(A, y, sources=who, rng=0)
            covered.append(np.abs(fit.coef) < 1.96 * fit.stderr)
        assert 0.91 < np.mean(covered) < 0.98  # as independent rows they would cover 0.7

    @pytest.mark.parametrize("who", ["one label", np.arange(300)])
    def test_labels_that_group_nothing_change_nothing(self, who):
        _, A, y = problem(4)
        fit = rbl.robust_regression(A, y, sources=who, rng=0)
        coef, stderr = hc3(A, y)
        assert_allclose(fit.coef, coef)
        assert_allclose(fit.stderr, stderr, rtol=0.03)

    def test_too_many_false_sources_give_a_warning(self):
        _, A, y = problem(5, n=6000)
        who = np.arange(6000) % 200
        with pytest.warns(rbl.ConvergenceWarning, match="sources"):
            assert not rbl.robust_regression(A, y + 3 * (who < 50), sources=who).converged
