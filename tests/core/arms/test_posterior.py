"""The arms' posterior and its draws, against twins, dense algebra and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from rbl._backend.arms import kernels
from rbl._base import arm_model
from rbl._base.arm_model import Components

COMPILED, TWIN = kernels("compiled"), kernels("numpy")


def arms_of(rng, n, d, bend=0.0):
    rows = np.column_stack([rng.normal(size=(n, d)), np.ones(n)])
    votes = rng.integers(1, 100, n).astype(float)
    errors = votes**-0.5
    means = rows[:, :-1] @ rng.normal(size=d) + rng.normal(0, np.hypot(errors, bend))
    return rows, votes, means, errors


def wins(family, rows, parts, draws, seed=0, threads=1):
    rng, n = np.random.default_rng(seed), len(rows)
    numbers = rows.shape[1] + (draws + len(parts.chances)) // 2
    normals = rng.standard_normal(numbers + n + arm_model.SPARE_NORMALS)
    return family.count_wins(rows, parts, np.arange(n), draws, rng.random(), normals, threads)


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(0, 9), st.integers(1, 300), st.booleans())
def test_both_backends_agree(seed, d, draws, linear):
    rng = np.random.default_rng(seed)
    n = d + rng.integers(3, 90)
    rows, votes, means, errors = arms_of(rng, n, d, rng.choice([0, 0.3]))
    seen, alone, thin = np.arange(2, n), np.arange(n) == 0, votes < 20
    means[1], errors[1], votes[1] = 0, np.inf, 0
    means[-1] += rng.choice([0, 50])
    results = []
    for family in COMPILED, TWIN:
        parts, chance = family.condition(rows, seen, alone, thin, means, errors, 1.0, linear, 2)
        verdict = family.consensus(rows, seen, thin, votes, means, errors, np.ones(1))
        results.append(
            [
                *parts,
                chance,
                wins(family, rows, parts, draws, seed),
                0 if verdict is None else verdict,
                *family.leverages(rows, seen, votes),
            ]
        )
    for own, other in zip(*results, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("family", [COMPILED, TWIN])
class TestEachBackend:
    def test_it_is_the_gaussian_posterior(self, family):
        rows, _, means, errors = arms_of(np.random.default_rng(1), 8, 2, 0.2)
        none, spread = np.zeros(8, dtype=bool), 20.0
        parts, _ = family.condition(rows, np.arange(8), none, none, means, errors, spread, False, 1)
        flat, level = 1e6 * rows[:, :2] @ rows[:, :2].T, (np.abs(means).max() + spread) ** 2
        priors = [
            flat + (tau > 0) * level + tau**2 * np.eye(8)
            for tau in spread * np.array(arm_model.TAU_SHARES)
        ]
        noise = np.diag(errors**2)
        chances = [multivariate_normal(cov=prior + noise).pdf(means) for prior in priors]
        chances *= np.array(arm_model.TAU_CHANCES) / [arm_model.MOST_ODDS, 1, 1, 1, 1, 1]
        insured = arm_model.INSURANCE * np.exp(-((6 / arm_model.FEW_SPARE) ** 2))
        chances = (1 - insured) * chances / chances.sum() + insured * np.eye(6)[1]
        likely = np.flatnonzero(chances / chances.sum() > arm_model.NEGLIGIBLE)
        assert len(likely) > 2
        np.testing.assert_allclose(parts.chances, chances[likely] / chances.sum(), rtol=1e-4)
        for g, (_, mean, borrowed, own, root) in zip(likely, zip(*parts, strict=True), strict=True):
            gain = np.linalg.solve(priors[g] + noise, priors[g]).T
            loadings = (rows * borrowed[:, None]) @ root
            np.testing.assert_allclose(mean, gain @ means, atol=1e-5)
            np.testing.assert_allclose(
                loadings @ loadings.T + np.diag(own**2), gain @ noise, atol=1e-6
            )

    def test_draws_follow_the_mixture(self, family):
        rows, roots = np.array([[1.0], [-1], [0]]), np.array([[[0.3]], [[0.0]]])
        means, own = np.array([[0.5, 0, -99], [0, 1, -99]]), np.array([[0.4] * 3, [2, 1, 1]])
        parts = Components(np.array([0.7, 0.3]), means, np.ones((2, 3)), own, roots)
        first = 0.7 * norm.cdf(0.5 / np.sqrt(0.36 + 0.32)) + 0.3 * norm.cdf(-1 / np.sqrt(5))
        counts = wins(family, rows, parts, 100_001)
        assert counts.sum() == 100_001
        np.testing.assert_allclose(counts / 100_001, [first, 1 - first, 0], atol=0.005)

    def test_the_others_outvote_one_arm(self, family):
        rows, votes, means, errors = arms_of(np.random.default_rng(2), 30, 3)
        thin, honest = np.arange(30) < 5, means[0]
        given = rows, np.arange(30), thin, votes, means, errors, np.ones(1)
        assert family.consensus(*given) is None
        means[0] = 1e100
        assert family.consensus(*given)[0, 0] == pytest.approx(honest, abs=3 * errors[0])


def test_threads_change_no_draw(instructions):
    rows, _, means, errors = arms_of(np.random.default_rng(3), 1500, 20)
    none = np.zeros(1500, dtype=bool)
    results = []
    for threads in 1, 3:
        given = rows, np.arange(1500), none, none, means, 100 * errors, 1.0, False, threads
        results.append(wins(COMPILED, rows, COMPILED.condition(*given)[0], 4000, 0, threads))
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(results[0], wins(TWIN, rows, TWIN.condition(*given)[0], 4000))


@pytest.mark.parametrize("d", [2, 20])
def test_shares_vary_no_more_than_those_of_independent_draws(d):
    rows, _, means, errors = arms_of(np.random.default_rng(4), 60, d)
    none = np.zeros(60, dtype=bool)
    parts, _ = COMPILED.condition(rows, np.arange(60), none, none, 0 * means, errors, 1.0, True, 1)
    shares = np.array([wins(COMPILED, rows, parts, 2048, seed) for seed in range(200)]) / 2048
    independent = shares.mean(axis=0) @ (1 - shares.mean(axis=0)) / 2048
    assert shares.var(axis=0).sum() < 1.1 * independent


@pytest.mark.parametrize("threads", [1, 3])
def test_the_first_of_tied_arms_wins_on_any_thread(threads):
    means, zeros = 1.0 * (np.arange(20_000) % 700 == 699), np.zeros((1, 20_000))
    parts = Components(np.ones(1), means[None], zeros, zeros, np.zeros((1, 1, 1)))
    assert wins(COMPILED, zeros.T.copy(), parts, 2001, 0, threads)[699] == 2001
