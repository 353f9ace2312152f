"""`robust_regression` as a scikit-learn estimator. It needs the `sklearn` extra."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

import rbl

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rbl.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["FilteredRegressor"]


class FilteredRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression that survives false rows, in `y` or in `X`.

    As scikit-learn requires, a NaN, an infinity or a masked entry in `y` is an error here.

    Parameters
    ----------
    contamination, noise_scale, backend
        As for `rbl.robust_regression`.
    fit_intercept : bool, default True
    random_state : int, Generator, RandomState or None, default None

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    stderr_ : ndarray of shape (n_features,)
    intercept_stderr_ : float
    inliers_ : ndarray of bool, shape (n_samples,)
    noise_scale_ : float
    converged_ : bool

    Examples
    --------
    >>> from rbl.sklearn import FilteredRegressor
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [1, 3, 5, 900, 9, 11]
    >>> FilteredRegressor().fit(X, y).predict([[3]]).round(9)
    array([7.])
    """

    def __init__(
        self,
        *,
        contamination: float = 0.1,
        noise_scale: float | None = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        backend: str | None = None,
    ) -> None:
        self.contamination = contamination
        self.noise_scale = noise_scale
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.backend = backend

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model, and return it. Weights act as in `rbl.robust_regression`."""
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, got {self.fit_intercept!r}")
        _refuse_masked("X", X)
        _refuse_masked("y", y)
        rows, values = validate_data(self, X, y, dtype=[np.float64, np.float32], y_numeric=True)
        if self.fit_intercept:
            rows = np.column_stack([rows, np.ones(len(rows), rows.dtype)])
        rng = self.random_state
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31)
        result = rbl.robust_regression(
            rows,
            values,
            contamination=self.contamination,
            noise_scale=self.noise_scale,
            sample_weight=_per_row(sample_weight, len(rows)),
            rng=rng,
            backend=self.backend,
        )
        self.coef_ = result.coef[: self.n_features_in_].copy()
        self.intercept_ = float(result.coef[-1]) if self.fit_intercept else 0.0
        self.stderr_ = result.stderr[: self.n_features_in_].copy()
        self.intercept_stderr_ = float(result.stderr[-1]) if self.fit_intercept else 0.0
        self.inliers_ = result.inliers.copy()
        self.noise_scale_, self.converged_ = result.noise_scale, result.converged
        return self

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return `X @ coef_ + intercept_`."""
        check_is_fitted(self)
        _refuse_masked("X", X)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")


def _per_row(weight: Any, n: int) -> Any:
    """scikit-learn lets one number stand for every row's weight."""
    return np.full(n, weight) if isinstance(weight, Real) else weight


def _refuse_masked(name: str, value: Any) -> None:
    """scikit-learn's validation drops masks, and would use the values under them."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: drop those rows, or fill them")
    if isinstance(value, Sequence) and not isinstance(value, str):
        for item in value:
            _refuse_masked(name, item)
