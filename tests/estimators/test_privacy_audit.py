"""An empirical lower bound on epsilon, from reports alone.

If a mechanism is epsilon-private, no event is more than exp(epsilon) times as likely under one
input as under another. The audit picks the most telling event and pair of inputs on half of the
reports, and bounds that ratio from below on the other half.
"""

import itertools

import numpy as np
import pytest
from scipy import stats

import rbl

BOUNDS = (0.0, 1.0)
ENDS = [0.0, 1.0]
OUTSIDE = [-np.inf, -1e300, -40.0, 40.0, 1e300, np.inf]
LOW_BITS = [0.0, 5e-324, 2.0**-60, 2.0**-30, 1 / 3, 0.5, 0.5 + 2.0**-53, 1 - 2.0**-53, 1.0]
ERROR_RATE = 1e-6  # of each one-sided confidence bound


def event_counts(reports):
    """Count the reports in each event: tails, and patterns in the low bits."""
    cuts = np.array([-1e6, -30, -4, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 5, 30, 1e6])
    below = np.searchsorted(np.sort(reports), cuts, side="right")
    last_bits = np.bincount((reports.view(np.uint64) % np.uint64(8)).astype(int), minlength=8)
    # Adding noise to 1 cannot give a small number with bits below 2**-53; adding it to 0 can.
    small = reports[np.abs(reports) < 0.5]
    finer = [np.count_nonzero(np.ldexp(small, bits) % 1) for bits in range(20, 64)]
    counts = np.concatenate([below, last_bits, finer])
    return np.concatenate([counts, len(reports) - counts])


def loss_bound(often, seldom, n):
    """Bound log(p / q) from below, given two counts out of n, by Clopper-Pearson intervals."""
    p = stats.beta.ppf(ERROR_RATE, np.maximum(often, 1e-3), n - often + 1)
    q = stats.beta.isf(ERROR_RATE, seldom + 1, np.maximum(n - seldom, 1e-3))
    return np.log(np.maximum(p, 1e-300) / q)


def audit(privatize, inputs, n=30_000):
    """Return a lower bound on the epsilon of `privatize(rewards, rng=rng)`."""
    rng = np.random.default_rng(0)
    search, confirm = (
        np.array([event_counts(privatize(np.full(n, value), rng=rng)) for value in inputs])
        for _ in range(2)
    )
    first, second = np.array(list(itertools.permutations(range(len(inputs)), 2))).T
    bounds = loss_bound(search[first], search[second], n)
    pair, event = np.unravel_index(bounds.argmax(), bounds.shape)
    return loss_bound(confirm[first[pair], event], confirm[second[pair], event], n)


@pytest.mark.parametrize("inputs", [ENDS, OUTSIDE, LOW_BITS], ids=["ends", "outside", "low bits"])
@pytest.mark.parametrize("kind", [rbl.Laplace, rbl.RandomizedResponse])
def test_mechanisms_pass_and_spend_their_budget(kind, inputs, backend):
    assert 0.85 < audit(kind(1, BOUNDS, backend=backend).privatize, inputs) <= 1


@pytest.mark.parametrize("epsilon", [0.1, 0.7, 4])
@pytest.mark.parametrize("kind", [rbl.Laplace, rbl.RandomizedResponse])
def test_mechanisms_pass_at_other_budgets(kind, epsilon):
    assert 0.8 * epsilon < audit(kind(epsilon, BOUNDS).privatize, ENDS, n=1_000_000) <= epsilon


def mean_with_one_reward_changed(mechanism):
    others = [0.25, 1 / 3, 9.0]

    def privatize(rewards, rng):
        return np.array([mechanism.privatize_mean([*others, value], rng=rng) for value in rewards])

    return privatize


def test_the_private_mean_passes_when_one_reward_changes():
    privatize = mean_with_one_reward_changed(rbl.Laplace(1, BOUNDS))
    assert 0.6 < audit(privatize, [-1e300, 1e300], n=4000) <= 1


def test_the_audit_catches_a_mean_with_half_the_noise():
    assert audit(mean_with_one_reward_changed(rbl.Laplace(2, BOUNDS)), ENDS, n=4000) > 1.2


@pytest.mark.parametrize("kind", [rbl.Laplace, rbl.RandomizedResponse])
def test_the_audit_catches_half_the_noise(kind):
    assert audit(kind(2, BOUNDS).privatize, ENDS) > 1.8


def test_the_audit_catches_missing_clipping():
    def unclipped(rewards, rng):
        return rewards + rbl.Laplace(1, BOUNDS).privatize(np.zeros(len(rewards)), rng=rng)

    assert audit(unclipped, ENDS) <= 1
    assert audit(unclipped, OUTSIDE) > 5


def test_the_audit_catches_floating_point_laplace():
    def naive(rewards, rng):
        return np.clip(rewards, *BOUNDS) + rng.laplace(size=len(rewards))

    assert audit(naive, ENDS) > 5


def test_the_audit_catches_exact_noise_on_an_unrounded_reward():
    def unrounded(rewards, rng):
        noise = rbl.Laplace(1, BOUNDS).privatize(np.zeros(len(rewards)), rng=rng)
        return np.clip(rewards, *BOUNDS) + noise

    assert audit(unrounded, ENDS) <= 1
    assert audit(unrounded, LOW_BITS) > 5
