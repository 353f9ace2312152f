"""The NumPy peers draw from the textbook posterior."""

import numpy as np
import pytest
from plain_thompson import IndependentThompson, LinearThompson
from scipy import stats


@pytest.mark.parametrize(
    ("peer", "arms"),
    [(LinearThompson, np.array([[1, 0], [0.6, 0.8]])), (IndependentThompson, np.eye(2))],
)
def test_arms_are_played_with_their_posterior_probability(peer, arms):
    n = 100_000
    policy = peer(arms, n + 5, sizes=[5, n], noise_scale=2, most_draws=n, rng=0)
    pulled, reports = np.array([0, 0, 0, 1, 1]), np.array([3, 1, 2, 0.5, -1])
    policy.tell(pulled, reports)
    covariance = np.linalg.inv(np.eye(2) + arms[pulled].T @ arms[pulled] / 4)
    lead = arms[0] - arms[1]
    z = lead @ covariance @ arms[pulled].T @ reports / 4 / np.sqrt(lead @ covariance @ lead)
    assert policy.ask().counts[0] / n == pytest.approx(stats.norm.cdf(z), abs=0.006)
