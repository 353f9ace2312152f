"""Honest noise of any usual shape stays, and false responses beside it go."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbl

NOISES = {
    "rare": lambda rng, x: 1.0 * (rng.random(len(x)) < 0.08 + 0.02 * x),
    "very rare": lambda rng, x: 1.0 * (rng.random(len(x)) < 0.004),
    "mostly zero": lambda rng, x: (rng.random(len(x)) < 0.11) * rng.lognormal(1 + 0.3 * x, 0.5),
    "counts": lambda rng, x: 1.0 * rng.poisson(np.exp(0.4 * x - 1)),
    "exponential": lambda rng, x: x + rng.exponential(size=len(x)),
    "lognormal": lambda rng, x: x + rng.lognormal(size=len(x)),
    "unequal": lambda rng, x: x + rng.normal(0, np.exp(0.7 * x)),
    "noisy group": lambda rng, x: rng.normal(0, np.where(np.arange(len(x)) < 100, 20, 1)),
}


def design(seed, n=4000, d=2):
    rng = np.random.default_rng(seed)
    return rng, np.column_stack([np.ones(n), rng.normal(size=(n, d - 1))])


def lstsq(A, y):
    return np.linalg.lstsq(A, y, rcond=None)[0]


@pytest.mark.parametrize("gross", [0, 0.08])
@pytest.mark.parametrize("noise", NOISES)
def test_honest_noise_gets_least_squares(noise, gross):
    for seed in range(5):
        rng, A = design(seed)
        y, bad = NOISES[noise](rng, A[:, 1]), rng.random(len(A)) < gross
        if noise == "noisy group":
            A[:, 1] = np.arange(len(A)) < 100
        if noise == "very rare" and gross:
            bad[200:] = False  # or the errors would be the usual event
        fit = rbl.robust_regression(A, np.where(bad, 1e4, y), rng=seed)
        assert fit.converged and not fit.inliers[bad].any()
        assert np.all(np.abs(fit.coef - lstsq(A[~bad], y[~bad])) < fit.stderr)


def test_a_tail_that_swamps_the_rest_is_cut_with_a_warning(backend):
    rng, A = design(0)
    y, bad = rng.lognormal(0, 1.3, len(A)), rng.random(len(A)) < 0.08
    y[bad] *= 10 ** rng.uniform(0, 4, bad.sum())
    with pytest.warns(rbl.ConvergenceWarning, match="no gap.*noise_scale"):
        fit = rbl.robust_regression(A, y, rng=0, backend=backend)
    assert fit.inliers[~bad].mean() > 0.995 and fit.coef[0] < 8 < 100 < y.mean()


def test_rare_events_on_an_exact_line_are_not_dropped_in_silence():
    rng, A = design(0)
    with pytest.warns(rbl.ConvergenceWarning, match="rare events.*contamination=0"):
        rbl.robust_regression(A, A[:, 1] + (rng.random(len(A)) < 0.02), rng=0)


@pytest.mark.parametrize(("noise", "most"), [("t3", 0.76), ("wide", 1.15), ("both ways", 1.15)])
def test_symmetric_tails_are_weighed_down(noise, most):
    errors = np.zeros(2)
    for seed in range(12):
        rng, A = design(seed, d=10)
        y, bad = rng.normal(size=len(A)), rng.random(len(A)) < 0.1 * (noise != "t3")
        y[bad] += 10 * y[bad] if noise == "wide" else rng.choice([-5, 5], bad.sum())
        y = rng.standard_t(3, len(A)) if noise == "t3" else y
        fit = rbl.robust_regression(A, y, rng=seed)
        errors += np.sum(fit.coef**2), np.sum(lstsq(A[~bad], y[~bad]) ** 2)
        assert fit.noise_scale == pytest.approx(np.std(y[fit.inliers]), rel=0.02)
    assert errors[0] < most**2 * errors[1]


@pytest.mark.parametrize("shift", [-3, 4, 5, 6])
def test_a_shifted_copy_of_the_noise_goes(shift):
    for seed in range(4):
        rng, A = design(seed, n=10_000)
        y = rng.normal(size=len(A)) + shift * (rng.random(len(A)) < 0.1)
        assert abs(rbl.robust_regression(A, y, rng=seed).coef[0]) < 0.05


def test_a_copy_that_overlaps_the_noise_goes_with_a_warning():
    rng, A = design(0, n=200_000)
    y = rng.normal(size=len(A)) + 1.5 * (rng.random(len(A)) < 0.1)
    with pytest.warns(rbl.ConvergenceWarning, match=r"shifted by 1\.[456].*skewed"):
        assert abs(rbl.robust_regression(A, y, rng=0).coef[0]) < 0.04  # Huber's is 0.13


def test_gross_outliers_among_twenty_rows():
    missed = lost = 0
    for seed in range(200):
        rng, A = design(seed, n=20, d=4)
        y = rng.normal(size=20) + 8 * (np.arange(20) < 2)
        kept = rbl.robust_regression(A, y, contamination=0.2, rng=0).inliers
        missed, lost = missed + kept[:2].any(), lost + np.sum(~kept[2:])
    assert missed <= 12 and lost <= 60


@pytest.mark.parametrize("noise", [*NOISES, "t3"])
def test_the_backends_agree(noise):
    rng, A = design(1, n=1500, d=3)
    y = NOISES[noise](rng, A[:, 1]) if noise in NOISES else rng.standard_t(3, len(A))
    y[-3:] = 1e4
    kernel, twin = (rbl.robust_regression(A, y, rng=0, backend=b) for b in ("compiled", "numpy"))
    assert_array_equal(kernel.inliers, twin.inliers)
    assert_allclose([kernel.coef, kernel.stderr], [twin.coef, twin.stderr], atol=1e-7)


@pytest.mark.parametrize("attack", ["another plane", "every size"])
def test_false_responses_that_leave_no_gap_go_from_a_gaussian_core(backend, attack):
    for seed in range(3):
        rng, A = design(seed, n=5000, d=5)
        y, bad = rng.normal(size=len(A)), rng.random(len(A)) < 0.1
        y[bad] = 5 * A[bad, 1] if attack == "another plane" else rng.exponential(10, bad.sum())
        with pytest.warns(rbl.ConvergenceWarning, match="tail.*honest noise.*noise_scale"):
            fit = rbl.robust_regression(A, y, rng=seed, backend=backend)
        assert np.abs(fit.coef).max() < 0.12  # least squares is off by 0.5 or 1
