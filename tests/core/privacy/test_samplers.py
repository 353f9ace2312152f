"""The integer samplers under the mechanisms, against their exact distributions and each other."""

import numpy as np
import pytest
from scipy import stats

from rbl._backend import privacy
from rbl._core.privacy import samplers as compiled
from rbl._fallback.privacy import samplers as twin


@pytest.fixture
def kernels(backend):
    return privacy.kernels(backend)


def fit(noise, scale):
    """The p-value of a chi-square test against the discrete Laplace distribution."""
    exact = stats.dlaplace(1 / scale)
    edges = np.unique(np.round(np.linspace(-7, 7, 141) * scale))
    observed = np.bincount(np.searchsorted(edges, noise), minlength=len(edges) + 1)
    expected = np.diff(exact.cdf(edges), prepend=0, append=1) * len(noise)
    return stats.chisquare(observed, expected).pvalue


@pytest.mark.parametrize("shift", [0, 1, 3, 24, 50])
def test_noise_fits_the_exact_distribution(kernels, shift):
    noise = kernels.discrete_laplace(300_000, shift, np.random.default_rng(shift), 1)
    assert fit(noise, 2**shift) > 1e-3
    assert fit(noise, 2**shift * 1.03) < 1e-6


@pytest.mark.parametrize("shift", [0, 2, 24])
def test_secure_noise_fits_the_exact_distribution(kernels, shift):
    # It cannot be seeded, so the level is one that chance does not reach.
    assert fit(kernels.discrete_laplace(200_000, shift, None, 2), 2**shift) > 1e-9


def test_the_fit_rejects_rounded_continuous_noise():
    noise = np.round(np.random.default_rng(0).laplace(scale=2, size=300_000))
    assert fit(noise, 2) < 1e-6


def test_noise_has_the_exact_far_tail():
    noise = np.abs(compiled.discrete_laplace(5_000_000, 0, np.random.default_rng(1), 2))
    for size in (8, 10, 12):
        chance = 2 * stats.dlaplace(1).sf(size - 1)
        assert stats.binomtest(int((noise >= size).sum()), len(noise), chance).pvalue > 1e-3


def test_noise_drawn_one_at_a_time_fits_too():
    rng = np.random.default_rng(2)
    noise = np.concatenate([compiled.discrete_laplace(1, 0, rng, 1) for _ in range(30_000)])
    assert fit(noise, 1) > 1e-3


def test_low_bits_of_the_noise_are_uniform(kernels):
    noise = kernels.discrete_laplace(100_000, 50, np.random.default_rng(3), 1)
    assert stats.chisquare(np.bincount(noise % 256, minlength=256)).pvalue > 1e-3


@pytest.mark.parametrize("seed", [4, None])
def test_noise_is_uncorrelated_at_every_lag(kernels, seed):
    n = 100_000
    noise = kernels.discrete_laplace(n, 24, seed and np.random.default_rng(seed), 2)
    for series in (noise, np.abs(noise)):
        spectrum = np.fft.rfft(stats.zscore(series))
        correlations = np.fft.irfft(np.abs(spectrum) ** 2)[1:] / n
        assert np.abs(correlations).max() < 8.5 / np.sqrt(n)


@pytest.mark.parametrize(("reward", "below", "chance"), [(-0.9, 0, 0.1), (1.75, 2, 0.75)])
def test_rounding_is_unbiased(kernels, reward, below, chance):
    n = 200_000
    levels = kernels.round_to_grid(np.full(n, reward), -1.0, 2.0, 3, np.random.default_rng(5), 1)
    assert set(np.unique(levels)) == {below, below + 1}
    assert stats.binomtest(int((levels > below).sum()), n, chance).pvalue > 1e-3


@pytest.mark.parametrize("levels", [1, 3, 2**24 + 1, 10**9 * 2**24])
def test_rounding_stays_on_the_grid_and_reaches_its_ends(kernels, levels):
    low, high = 0.1, 0.7
    rewards = [-np.inf, -1e308, low, high, 1e308, np.inf, *np.nextafter([low, high], 0.5)]
    rounded = kernels.round_to_grid(np.tile(rewards, 500), low, high, levels, None, 1)
    assert (rounded.reshape(500, -1)[:, :6] == [0, 0, 0, levels, levels, levels]).all()
    assert (rounded.min(), rounded.max()) == (0, levels)


def test_coins_have_the_bias_asked_for(kernels):
    rng = np.random.default_rng(6)
    heads = kernels.bernoulli(200_000, 2**64 // 5, rng, 1)
    assert stats.binomtest(int(heads.sum()), len(heads), 0.2).pvalue > 1e-3
    assert not kernels.bernoulli(1000, 0, rng, 1).any()


@pytest.mark.parametrize(("k", "shift"), [(1, 0), (3, 0), (1, 9), (7, 3), (300, 1)])
def test_the_twins_coin_is_exact_over_every_byte_and_remainder(k, shift):
    denominator = k << shift
    first, rest = np.divmod(np.arange(256 * denominator), denominator)
    for numerator in {0, 1, 2**shift // 3, 2**shift}:
        # Each first byte comes once with each remainder, so doubtful coins meet all of them.
        remainders = rest.astype(np.uint64) * np.uint64((2**64 - 1) // denominator)
        draws = iter([first.astype(np.uint8).view(np.uint64), remainders])
        wins = twin._toss(lambda n, d=draws: next(d)[:n], np.full(len(first), numerator), k, shift)
        assert wins.sum() == 256 * numerator


def test_the_twin_redraws_a_word_that_would_bias_a_uniform():
    # 2**64 leaves a remainder of 1 when split in three.
    words = iter([[2**64 - 1, 0, 2**64 - 2], [2**64 - 1], [2**63]])
    values = twin._uniform(lambda n: np.array(next(words), np.uint64), 3, 3)
    assert values.tolist() == [1, 0, 2]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("n", [0, 1, 16_384, 16_385, 100_000])
def test_kernel_and_twin_draw_the_same_integers(n, threads):
    rewards = np.random.default_rng(7).normal(size=n)

    def draws(kernels):
        rng = np.random.default_rng(8)
        noise = [kernels.discrete_laplace(n, shift, rng, threads) for shift in (0, 13, 24, 50)]
        levels = kernels.round_to_grid(rewards, -1.0, 1.5, 1001, rng, threads)
        return [*noise, levels, kernels.bernoulli(n, 2**62, rng, threads)]

    np.testing.assert_array_equal(draws(compiled), draws(twin))


@pytest.mark.parametrize("shift", [-1, 51])
def test_the_kernel_refuses_a_scale_that_could_overflow(shift):
    with pytest.raises(ValueError, match="shift must be from 0 to 50"):
        compiled.discrete_laplace(1, shift, None, 1)
