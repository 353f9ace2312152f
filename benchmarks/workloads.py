"""Seeded inputs for the speed and scaling benchmarks."""

import numpy as np

from rbl.simulation import LinearEnvironment


def clustered(n, d, distance=10, clusters=1, share=0.1):
    """Gaussian rows, a share of them in clusters on the axes. Distance None spreads them far."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    bad = np.flatnonzero(rng.random(n) < share)
    if distance is None:
        X[bad] *= 10 ** rng.uniform(1, 100, (len(bad), 1))
    else:
        X[bad, np.arange(len(bad)) % clusters] += distance
    return X


def regression(n, attack="set to 50", share=0.1, seed=0, noise="normal", d=20):
    """Return A with an intercept column, y, the coefficients and the false rows."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d))
    A[:, 0] = 1
    coef = rng.standard_normal(d)
    errors = {  # each has mean 0 and variance 1
        "normal": lambda: rng.standard_normal(n),
        "t, 3 degrees": lambda: rng.standard_t(3, n) / np.sqrt(3),
        "exponential": lambda: rng.exponential(size=n) - 1,
        "2% events": lambda: ((rng.random(n) < 0.02) - 0.02) / 0.14,
    }
    y = A @ coef + errors[noise]()
    bad = rng.random(n) < (share if attack != "none" else 0)
    if attack.endswith("at large x"):
        bad = A[:, 1] > np.quantile(A[:, 1], 1 - share)
    y[bad] = {
        "none": 0,
        "set to 50": 50,
        "set to 50 at large x": 50,
        "times -1000": -1000 * y[bad],
        "raised by 3": y[bad] + 3,
        "raised by 1.5": y[bad] + 1.5,
        "spread": 10 ** rng.uniform(1, 100, bad.sum()),
    }[attack]
    return A, y, coef, bad


def arms(n, d):
    return np.random.default_rng(0).standard_normal((n, d))


def linear_bandit(n_arms, d):
    return LinearEnvironment.random(n_arms, d, noise=0.3, rng=0)


def one_hot_bandit(n_arms):
    return LinearEnvironment(np.eye(n_arms), np.random.default_rng(0).random(n_arms), noise=0.3)


def record(policy, environment, share=0.1, spread=False):
    """Play `policy` against false reports. Return the pulls and the reports of each batch."""
    top = environment.means >= np.sort(environment.means)[-3]
    rng, batches = np.random.default_rng(1), []
    while not policy.done:
        batch = policy.ask()
        pulled = np.repeat(batch.arms, batch.counts)
        reports = environment.draw(pulled, rng)
        bad = np.flatnonzero(rng.random(len(pulled)) < share)
        size = 10 ** rng.uniform(1, 100, len(bad)) if spread else 1000
        reports[bad] = np.where(top[pulled[bad]], -size, size)
        policy.tell(pulled, reports)
        batches.append((pulled, reports))
    return batches


def replayable(make, environment, horizon, share=0.1, spread=False):
    """Play `make(arms, horizon)` once. Return a call that repeats the run, construction included.

    The repeat is told the recorded reports, so it times the policy and not the simulated clients.
    """
    batches = record(make(environment.arms, horizon), environment, share, spread)

    def repeat():
        policy = make(environment.arms, horizon)
        for pulled, reports in batches:
            policy.ask()
            policy.tell(pulled, reports)
        assert policy.done
        return policy.best_arm

    return repeat
