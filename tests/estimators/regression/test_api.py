import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rbl


def problem(seed, n=2000, d=5, share=0.1):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, d))
    A[:, 0] = 1
    coef = rng.normal(size=d)
    return A, A @ coef + rng.normal(size=n), coef, rng.permutation(n) < share * n


def lstsq(A, y):
    return np.linalg.lstsq(A, y, rcond=None)[0]


def line(n=30):
    x = np.arange(float(n))
    return np.column_stack([np.ones(n), x]), 3 + 0.1 * x


@pytest.mark.parametrize("noise_scale", [None, 1])
class TestAccuracy:
    def test_clean_data_get_least_squares(self, backend, noise_scale):
        A, y, _, _ = problem(0)
        fit = rbl.robust_regression(A, y, noise_scale=noise_scale, backend=backend)
        assert fit.converged and fit.inliers.all()
        assert_allclose(fit.coef, lstsq(A, y), rtol=1e-9)
        assert fit.noise_scale == pytest.approx(1, abs=0.05)

    @pytest.mark.parametrize("share", [0.1, 0.4])
    @pytest.mark.parametrize("attack", ["50", "times", "1e300", "spread", "largest"])
    def test_gross_outliers_cost_nothing(self, backend, noise_scale, attack, share):
        A, y, coef, bad = problem(1, n=6000, share=share)
        clean = lstsq(A[~bad], y[~bad])
        spread = 10 ** np.linspace(2, 300, bad.sum())
        false = {"50": 50, "times": -1000 * y[bad], "1e300": 1e300, "largest": -1.79e308}
        y[bad] = false.get(attack, spread)
        fit = rbl.robust_regression(
            A, y, contamination=share, noise_scale=noise_scale, rng=0, backend=backend
        )
        assert fit.converged
        assert np.linalg.norm(fit.coef - coef) < 1.3 * np.linalg.norm(clean - coef)
        assert_allclose(fit.coef, lstsq(A[fit.inliers], y[fit.inliers]), atol=1e-8)

    @pytest.mark.parametrize("share", [0.1, 0.25, 0.4])
    def test_outliers_on_one_side_of_a_regressor(self, backend, noise_scale, share):
        A, y, coef, _ = problem(2)
        y[A[:, 1] > np.quantile(A[:, 1], 1 - share)] = 50
        fit = rbl.robust_regression(
            A, y, contamination=share, noise_scale=noise_scale, rng=0, backend=backend
        )
        assert np.linalg.norm(fit.coef - coef) < 0.2

    def test_a_shift_of_three_deviations_is_mostly_undone(self, backend, noise_scale):
        A, y, coef, bad = problem(3, n=40_000)
        y[bad] += 3
        fit = rbl.robust_regression(A, y, noise_scale=noise_scale, rng=0, backend=backend)
        assert np.linalg.norm(fit.coef - coef) < 0.135  # least squares is off by 0.3, Huber by 0.17

    def test_a_few_dozen_rows(self, backend, noise_scale):
        for seed in range(20):
            A, y, _, bad = problem(seed, n=30, d=3)
            y[bad] += 15
            fit = rbl.robust_regression(A, y, noise_scale=noise_scale, backend=backend)
            assert not fit.inliers[bad].any() and fit.inliers[~bad].sum() >= 25


def test_outliers_hidden_in_one_small_group_are_found_by_direction(backend):
    rng = np.random.default_rng(4)
    A = np.eye(2)[(np.arange(50_000) < 50).astype(int)]
    y = rng.normal(size=50_000) * 0.9
    y[:10] = 8  # too little to show in the pooled variance
    fit = rbl.robust_regression(A, y, noise_scale=1, rng=0, backend=backend)
    assert abs(fit.coef[1]) < 0.4 and fit.inliers[50:].all()


@pytest.mark.parametrize("gross", [False, True])
@pytest.mark.parametrize("noise", ["rare", "exponential"])
def test_skewed_noise_is_not_trimmed_given_its_scale(backend, noise, gross):
    A, _, coef, bad = problem(5, n=20_000, d=10, share=0.1 * gross)
    rng = np.random.default_rng(6)
    errors = {"rare": ((rng.random(20_000) < 0.02) - 0.02) / 0.14}
    y = A @ coef + errors.get(noise, rng.exponential(size=20_000) - 1)
    clean = lstsq(A[~bad], y[~bad])
    y[bad] = 1000
    fit = rbl.robust_regression(A, y, noise_scale=1, rng=0, backend=backend)
    assert fit.converged and np.abs(fit.coef - clean).max() < 0.004


@pytest.mark.parametrize("noise_scale", [None, 1])
@pytest.mark.parametrize("n", [300, 5000])
def test_kernel_matches_the_twin(instructions, noise_scale, n):
    A, y, _, bad = problem(7, n=n, d=11)
    y[bad] += 5
    y[A[:, 1] > 1.8] += 7
    kernel, twin = (
        rbl.robust_regression(A, y, contamination=0.3, noise_scale=noise_scale, rng=0, backend=name)
        for name in ("compiled", "numpy")
    )
    assert not kernel.inliers.all()
    assert_array_equal(kernel.inliers, twin.inliers)
    assert_allclose(kernel.coef, twin.coef, atol=1e-9)


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(30, 200),
    d=st.integers(1, 4),
    power=st.integers(-200, 200),
)
def test_equivariance(backend, seed, n, d, power):
    A, y, coef, bad = problem(seed, n, d)
    y[bad] = 1e3
    fit = rbl.robust_regression(A, y, contamination=0.3, backend=backend)
    moved = rbl.robust_regression(
        A, (y + A @ coef) * 10.0**power, contamination=0.3, backend=backend
    )
    assert not moved.inliers[bad].any()
    assert_allclose(moved.coef / 10.0**power - coef, fit.coef, atol=1 / np.sqrt(n))


class TestDegenerate:
    @pytest.mark.parametrize("noise_scale", [None, 0, 1])
    @pytest.mark.parametrize("outlier", [None, 100.0, 1e300])
    def test_exact_line(self, backend, noise_scale, outlier):
        A, y = line()
        y[29] = outlier or y[29]
        fit = rbl.robust_regression(A, y, noise_scale=noise_scale, backend=backend)
        assert_allclose(fit.coef, [3, 0.1], rtol=1e-12)
        assert fit.converged and fit.inliers.sum() == 30 - bool(outlier)

    def test_exact_plane_with_many_rows(self, backend):
        A, _, coef, bad = problem(8, n=20_000)
        fit = rbl.robust_regression(A, A @ coef + 1e-6 * bad, rng=0, backend=backend)
        assert_array_equal(fit.inliers, ~bad)
        assert_allclose(fit.coef, coef, rtol=1e-12)

    @pytest.mark.parametrize(
        ("A", "y", "coef"),
        [
            (np.zeros((9, 2)), np.zeros(9), [0, 0]),
            (np.zeros((9, 2)), np.arange(9), [0, 0]),
            (line()[0], np.zeros(30), [0, 0]),
            (line()[0], np.full(30, 7), [7, 0]),
            ([[2.0]], [6.0], [3]),
            ([[3.0, 4.0]], [25.0], [3, 4]),
            (np.ones((20, 1)), [5] * 19 + [900], [5]),
            (np.ones((20, 1)), [0] * 19 + [1e300], [0]),
        ],
    )
    def test_by_hand(self, backend, A, y, coef):
        fit = rbl.robust_regression(A, y, backend=backend)
        assert fit.converged
        assert_allclose(fit.coef, coef, atol=1e-12)

    def test_more_columns_than_rows_give_least_norm(self, backend):
        A, y, _, _ = problem(9, n=6, d=15)
        assert_allclose(rbl.robust_regression(A, y, backend=backend).coef, lstsq(A, y), atol=1e-10)

    def test_collinear_and_zero_columns_give_least_norm(self, backend):
        A, y, _, bad = problem(10, n=300)
        A = np.column_stack([A, 2 * A[:, 1], np.zeros(300), np.full(300, 3)])
        fit = rbl.robust_regression(A, np.where(bad, 1e4, y), backend=backend)
        assert_allclose(fit.coef, lstsq(A[~bad], y[~bad]), atol=1e-9)

    @pytest.mark.parametrize("n", [100, 20_000])
    @pytest.mark.parametrize("noise", [0, 1e-9, 1])
    @pytest.mark.parametrize("level", [0, 1])
    def test_a_rare_category_far_from_the_rest_is_no_outlier(self, backend, n, noise, level):
        rare = np.arange(n) < 7
        y = level + 1e6 * rare + noise * np.random.default_rng(11).normal(size=n)
        y[0] = y[-1] = -1e9
        fit = rbl.robust_regression(np.column_stack([np.ones(n), rare]), y, rng=0, backend=backend)
        assert_allclose(fit.coef, [level, 1e6], atol=2 * noise + 1e-6)
        assert fit.inliers.sum() >= n - 3

    def test_a_direction_that_loses_all_its_rows_is_reported(self, backend):
        A, y, _, _ = problem(12, n=100)
        A = np.column_stack([A, np.arange(100) == 0])
        y[0] = 1e300
        with pytest.warns(rbl.ConvergenceWarning, match="5 of the 6"):
            fit = rbl.robust_regression(A, y, backend=backend)
        assert_allclose(fit.coef, [*lstsq(A[1:, :5], y[1:]), 0], atol=1e-9)


@pytest.mark.parametrize("case", ["mixed", "extreme", "years", "timestamps"])
def test_bad_scaling(backend, case):
    rng = np.random.default_rng(13)
    t = rng.integers(-12, 13, 400).astype(float)
    good = np.column_stack([np.ones(400), t, t**2])
    A = {
        "mixed": good * [1, 1e-8, 1e8],
        "extreme": good * [1e-200, 1, 1e200],
        "years": np.column_stack([np.ones(400), t + 2012, (t + 2012) ** 2]),
        "timestamps": np.column_stack([np.ones(400), 1.7e12 + 1000 * t, t**2]),
    }[case]
    y, bad = good @ [1, 2, 0.3] + 0.1 * rng.normal(size=400), np.arange(400) < 40
    fit = rbl.robust_regression(A, np.where(bad, 500, y), backend=backend)
    assert_array_equal(fit.inliers, ~bad)
    assert_allclose(A @ fit.coef, good @ lstsq(good[~bad], y[~bad]), atol=1e-4)


def test_containers_agree_and_are_not_written(backend, tmp_path):
    A, y, _, bad = problem(14, n=200)
    A, y = np.round(100 * A), np.round(100 * np.where(bad, 90, y))
    expected = rbl.robust_regression(A, y, backend=backend)
    np.save(tmp_path / "A.npy", A)
    A.flags.writeable = y.flags.writeable = False
    for form, responses in [
        (A.tolist(), y.tolist()),
        (A.astype(np.int32), y.astype(int)),
        (A.astype(np.float32), y.astype(np.float32)),
        (A.astype(">f8"), y[:, None]),
        (pd.DataFrame(A).convert_dtypes(), pd.Series(y).convert_dtypes()),
        (np.asfortranarray(A), np.repeat(y, 2)[::2]),
        (np.repeat(A, 2, axis=1)[:, ::2], y),
        (A[::-1].copy()[::-1], y),
        (np.load(tmp_path / "A.npy", mmap_mode="r"), y),
    ]:
        fit = rbl.robust_regression(form, responses, backend=backend)
        assert_allclose(fit.coef, expected.coef, rtol=1e-6)
        assert_array_equal(fit.inliers, expected.inliers)


def test_missing_responses_are_counted(backend):
    A, y = line()
    y[:3] = np.nan, np.inf, -np.inf
    with pytest.warns(rbl.DataWarning, match="13 of 30"):
        fit = rbl.robust_regression(A, np.ma.array(y, mask=np.arange(30) >= 20), backend=backend)
    assert_allclose(fit.coef, [3, 0.1])
    assert fit.converged and np.flatnonzero(fit.inliers).tolist() == list(range(3, 20))


class TestFailedAssumptions:
    @pytest.mark.parametrize("noise_scale", [None, 1])
    @pytest.mark.parametrize("shift", [5, 50])
    def test_too_many_outliers(self, backend, noise_scale, shift):
        A, y, _, bad = problem(15, share=0.3)
        with pytest.warns(rbl.ConvergenceWarning, match=r"\d+ of 2000"):
            fit = rbl.robust_regression(
                A, y + shift * bad, noise_scale=noise_scale, backend=backend
            )
        assert not fit.converged and fit.inliers.mean() > 0.65

    @pytest.mark.parametrize("contamination", [0, 0.1, 0.49])
    @pytest.mark.parametrize("noise_scale", [0, 1e-9, 0.1])
    def test_noise_scale_far_too_small(self, backend, noise_scale, contamination):
        A, y, _, _ = problem(16)
        with pytest.warns(rbl.ConvergenceWarning, match=r"noise_scale.*deviation of (1|0\.9)"):
            fit = rbl.robust_regression(
                A, y, contamination=contamination, noise_scale=noise_scale, backend=backend
            )
        assert not fit.converged and fit.inliers.mean() > 0.99

    def test_no_contamination_removes_nothing(self, backend):
        A, y, _, bad = problem(17)
        fit = rbl.robust_regression(A, y + 50 * bad, contamination=0, backend=backend)
        assert_allclose(fit.coef, lstsq(A, y + 50 * bad))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"A": np.where(np.arange(30)[:, None] == 4, np.inf, line()[0])}, ValueError, "A.*row 4"),
        ({"A": np.ma.masked_equal(line()[0], 7)}, ValueError, "A.*row 7"),
        ({"A": line()[0] + 0j}, TypeError, "A.*complex"),
        ({"A": line()[0].astype(str)}, TypeError, "A.*text"),
        ({"A": np.arange(30)}, ValueError, "A must be 2-dimensional"),
        ({"A": [[1, 2], [3]]}, ValueError, "A must be rectangular"),
        ({"A": []}, ValueError, "A is empty"),
        ({"y": np.ones(3)}, ValueError, "y must have one entry per row"),
        ({"y": np.ones((30, 2))}, ValueError, "y must be 1-dimensional"),
        ({"y": np.full(30, np.nan)}, ValueError, "y has no finite"),
        ({"contamination": 0.5}, ValueError, "contamination must be below"),
        ({"contamination": "a"}, TypeError, "contamination"),
        ({"noise_scale": -1}, ValueError, "noise_scale"),
        ({"noise_scale": np.nan}, ValueError, "noise_scale"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_input(backend, change, error, words):
    A, y = line()
    with pytest.raises(error, match=words):
        rbl.robust_regression(**{"A": A, "y": y, "backend": backend} | change)


def test_result_survives_copying():
    fit = rbl.robust_regression(*line())
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_array_equal(twin.coef, fit.coef)
        assert repr(twin) == repr(fit) and len(repr(fit)) < 100


@pytest.mark.parametrize("missing", [0, 1000])
@pytest.mark.filterwarnings("ignore::rbl.DataWarning")
def test_rows_split_among_threads_give_the_fallbacks_fit(missing, monkeypatch):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(100_001), rng.normal(size=(100_001, 2))])
    y = A.sum(axis=1) + rng.normal(size=len(A)) + 3 * (rng.random(len(A)) < 0.1)
    y[rng.permutation(len(A))[:missing]] = np.nan
    expected = rbl.robust_regression(A, y, rng=0, backend="numpy")
    fits = []
    for threads in "13":
        monkeypatch.setenv("RBL_NUM_THREADS", threads)
        fits.append(rbl.robust_regression(A, y, rng=0, backend="compiled"))
    assert np.array_equal(fits[0].coef, fits[1].coef)
    assert np.array_equal(fits[0].inliers, expected.inliers)
    assert fits[0].coef == pytest.approx(expected.coef, abs=1e-9)


@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
def test_odd_tables_get_a_finite_answer():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        n, d = rng.choice([2, 3, 4, 10, 25, 300]), rng.integers(1, 6)
        kinds = [np.ones(n), np.zeros(n), rng.random(n) < 0.1, rng.standard_cauchy(n)]
        kinds += [rng.normal(size=n), rng.normal(size=n) + 1e30 * (rng.random(n) < 0.3)]
        table = rng.choice(kinds, d + 1).T * rng.choice([1e-100, 1, 1, 1e100], d + 1)
        noise_scale = [None, None, 0, 1][seed % 4]
        fit = rbl.robust_regression(table[:, 1:], table[:, 0], noise_scale=noise_scale, rng=seed)
        assert np.isfinite(fit.coef).all() and fit.inliers.any()
