"""The benchmarks' peer is a fair one: its shortcuts give the textbook posterior."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rbl

ARMS = np.array([[1.0, 0.0], [0.6, 0.8]])


@pytest.fixture(scope="module")
def peer():
    pytest.importorskip("bayesianbandits")
    path = Path(__file__).resolve().parents[2] / "benchmarks" / "thompson_peer.py"
    return runpy.run_path(str(path))["ThompsonPeer"]


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("clip", [None, (0, 1)])
def test_arms_are_played_with_their_posterior_probability(peer, clients, clip):
    privacy, n = rbl.Laplace(1, (0, 1)), 100_000
    policy = peer(
        ARMS,
        12 + n,
        sizes=[12, n],
        noise_scale=3,
        prior_scale=0.5,
        clip=clip,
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
    policy.tell(senders[:1], reports[:1])
    policy.tell(senders[1:], reports[1:])

    if clip:
        reports = np.minimum(reports, 1 + 2 * np.sqrt(privacy.variance) / pulls)
    weighted = ARMS[senders].T / (9 / pulls + privacy.variance / pulls**2)
    covariance = np.linalg.inv(4 * np.eye(2) + weighted @ ARMS[senders])
    lead = ARMS[0] - ARMS[1]
    z = lead @ covariance @ weighted @ reports / np.sqrt(lead @ covariance @ lead)
    assert policy.ask().counts[0] / n == pytest.approx(stats.norm.cdf(z), abs=0.006)
