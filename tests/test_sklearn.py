import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

import rbl
from rbl.sklearn import FilteredRegressor


# The checks fit class labels and other targets that are far from linear.
@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
@parametrize_with_checks([FilteredRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("intercept", [0, 5])
def test_it_is_least_squares_on_the_clean_rows(backend, intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3))
    y = X @ [1, 2, 3] + intercept + 0.01 * rng.normal(size=500)
    y[:50] = 100
    model = FilteredRegressor(
        fit_intercept=bool(intercept), random_state=np.random.RandomState(0), backend=backend
    ).fit(X, y)
    assert_allclose([*model.coef_, model.intercept_], [1, 2, 3, intercept], atol=0.002)
    assert model.converged_ and model.inliers_.tolist() == [False] * 50 + [True] * 450


@pytest.mark.parametrize("form", [np.ma.array, list])
def test_a_masked_entry_is_refused_like_a_nan(form):
    X, y = np.arange(12.0).reshape(6, 2) ** 2, np.arange(6.0)
    with pytest.raises(ValueError, match="X has masked"):
        FilteredRegressor().fit(form(np.ma.masked_equal(X, 4)), y)
    with pytest.raises(ValueError, match="y has masked"):
        FilteredRegressor().fit(X, form(np.ma.masked_equal(y, 4)))
    model = FilteredRegressor().fit(form(np.ma.array(X)), y)
    with pytest.raises(ValueError, match="X has masked"):
        model.predict(form(np.ma.masked_equal(X, 4)))


def test_weights_and_errors_are_those_of_the_function():
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(200, 2)), rng.normal(size=200), rng.random(200)
    y[:10] = 50
    model = FilteredRegressor(random_state=0).fit(X, y, sample_weight=weights)
    fit = rbl.robust_regression(np.c_[X, np.ones(200)], y, sample_weight=weights, rng=0)
    assert [*model.coef_, model.intercept_] == fit.coef.tolist()
    assert [*model.stderr_, model.intercept_stderr_] == fit.stderr.tolist()
    assert FilteredRegressor().fit(X, y, sample_weight=2).coef_ != pytest.approx(model.coef_)
