"""The benchmarks' peers are fair: their shortcuts give the textbook posterior."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rbl

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"
ARMS = np.array([[1.0, 0.0], [0.6, 0.8]])


@pytest.fixture(scope="module")
def peer():
    pytest.importorskip("bayesianbandits")
    return runpy.run_path(str(BENCHMARKS / "thompson_peer.py"))["ThompsonPeer"]


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("missing", [0, 1])
def test_arms_are_played_with_their_posterior_probability(peer, clients, missing):
    privacy, n = rbl.Laplace(1, (0, 1)), 100_000
    policy = peer(
        ARMS,
        12 + n,
        sizes=[12, n],
        noise_scale=3,
        prior_scale=0.5,
        privacy=privacy,
        clients=clients,
        rng=0,
    )
    batch = policy.ask()
    if clients == "per_arm":
        senders, pulls = batch.arms, batch.counts
    else:
        senders, pulls = np.repeat(batch.arms, batch.counts), np.ones(12)
    reports = np.where(senders == 0, 6.0, 0.5)
    senders, pulls, reports = senders[missing:], pulls[missing:], reports[missing:]
    policy.tell(senders[:1], reports[:1])
    policy.tell(senders[1:], reports[1:])
    policy.close_batch()

    weighted = ARMS[senders].T / (9 / pulls + privacy.variance / pulls**2)
    covariance = np.linalg.inv(4 * np.eye(2) + weighted @ ARMS[senders])
    lead = ARMS[0] - ARMS[1]
    z = lead @ covariance @ weighted @ reports / np.sqrt(lead @ covariance @ lead)
    assert policy.ask().counts[0] / n == pytest.approx(stats.norm.cdf(z), abs=0.006)


@pytest.mark.parametrize("noise_scale", [None, 0.5])
def test_independent_arms_are_played_with_their_posterior_probability(noise_scale):
    make = runpy.run_path(str(BENCHMARKS / "independent_peer.py"))["IndependentThompson"]
    policy = make(ARMS, 10_040, sizes=[40, 10_000], noise_scale=noise_scale, rng=0)
    counts, clicks = policy.ask().counts, np.array([9, 6])
    for arm in (0, 1):
        policy.tell(np.full(counts[arm], arm), np.arange(counts[arm]) < clicks[arm])

    if noise_scale is None:
        first, second = map(stats.beta, 1 + clicks, 1 + counts - clicks)
    else:
        first, second = map(stats.norm, clicks / counts, noise_scale / np.sqrt(counts))
    assert policy.ask().counts[0] / 10_000 == pytest.approx(first.expect(second.cdf), abs=0.03)
