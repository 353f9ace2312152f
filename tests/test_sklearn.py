import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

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
