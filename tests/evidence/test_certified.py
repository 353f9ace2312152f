"""The certified rule keeps its promise where the adaptive one does not, and still eliminates."""

import numpy as np
import pytest
from playing import play, sphere

import rbl
from rbl._evidence.certified import _catoni_upper
from rbl.simulation import BinaryEnvironment, LinearEnvironment

MODELS = [
    {},
    {"privacy": rbl.Laplace(4, (-3, 3))},
    {"clients": "per_arm", "batches": 20},
    {"clients": "per_arm", "batches": 20, "privacy": rbl.Laplace(4, (-3, 3)), "stage": "before"},
]


def covered(policy, environment):
    summary = policy.summary()
    return np.all((summary.low <= environment.means) & (environment.means <= summary.high))


@pytest.mark.parametrize("attack", [None, "huge", "flip", "stealth"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
def test_the_best_arm_survives_and_the_intervals_hold(attack, model):
    for seed in range(3):
        policy, _, environment = play(
            rbl.RobustElimination, seed, attack, rule="certified", **model
        )
        assert environment.best_arm in policy.active and covered(policy, environment)


def test_the_stealthy_attack_beats_only_the_adaptive_rule():
    environment = LinearEnvironment(np.eye(2), [0.1, 0], noise=1)
    for seed in range(5):
        options = {"environment": environment, "noise_scale": 1.5}
        assert 0 not in play(rbl.RobustElimination, seed, "stealth", **options)[0].active
        assert (
            0 in play(rbl.RobustElimination, seed, "stealth", rule="certified", **options)[0].active
        )


def test_the_interval_allows_for_the_worst_indistinguishable_noise():
    # Reports that are all 0 also fit a mean of 1/3: honest noise of variance 1 with a tenth of its
    # mass at 10/3, which the attacker replaces.
    policy = rbl.RobustElimination([[1]], 200_000, batches=1, noise_scale=1, rule="certified")
    policy.tell(policy.ask().assignments(), np.zeros(200_000))
    assert 1 / 3 < policy.summary().high[0] < 0.6


@pytest.mark.parametrize("attack", [None, "huge", "stealth"])
def test_large_gaps_are_eliminated(backend, attack):
    environment = sphere(0, noise=0.1)
    options = {"rule": "certified", "environment": environment, "backend": backend}
    policy = play(rbl.RobustElimination, 0, attack, **options)[0]
    assert np.max(environment.means.max() - environment.means[policy.active]) < 0.4


def test_per_arm_reports_eliminate_given_enough_batches():
    environment = LinearEnvironment(np.eye(3), [0, 1, 0.2], noise=0.3)
    options = {"environment": environment, "clients": "per_arm", "batches": 25, "horizon": 10**5}
    policy = play(rbl.RobustElimination, 0, "huge", rule="certified", **options)[0]
    assert policy.active.tolist() == [1]


def test_bounded_rewards_lose_only_the_corrupt_share_of_their_range():
    environment = BinaryEnvironment(np.eye(3), [0.3, 0.6, 0.55])
    options = {"environment": environment, "bounds": (0, 1), "horizon": 50_000}
    policy, _, _ = play(
        rbl.RobustElimination, 0, lambda seen: seen.arms == 2, rule="certified", **options
    )
    assert policy.active.tolist() == [1, 2] and covered(policy, environment)


def test_without_corruption_the_width_falls_as_the_root_of_n():
    options = {"rule": "certified", "contamination": 0, "batches": 1}
    summaries = [
        play(rbl.RobustElimination, 0, horizon=n, **options)[0].summary() for n in (10**3, 10**5)
    ]
    widths = [np.mean(summary.high - summary.low) for summary in summaries]
    assert 8 < widths[0] / widths[1] < 13


def test_catoni_root_by_hand():
    # With all values at 0, n psi(mean) = level; psi(1/2) = -log(5/8).
    assert _catoni_upper(np.zeros(10), 2.0, -10 * np.log(5 / 8)) == pytest.approx(1, abs=1e-4)
    assert _catoni_upper(np.zeros(10), 2.0, 10 * np.log(2)) == np.inf
