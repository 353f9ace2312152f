"""The runner, its clients and the attacks, seen from a policy that records what it is told."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

import rbl
from rbl.simulation import Attack, LinearEnvironment, Uniform, _clients, run

MEANS = np.array([0.1, 0.9, 0.5, 0.7, -0.3])
PUSH = np.array([1, -1, -1, -1, 1])
NOISY = LinearEnvironment(np.eye(5), MEANS, noise=0.5)
QUIET = LinearEnvironment(np.eye(5), MEANS, noise=1e-12)


class Script:
    """Ask for fixed counts, batch by batch."""

    def __init__(self, *batches, **attributes):
        self.batches = list(batches)
        self.told = []
        vars(self).update(attributes)

    @property
    def done(self):
        return not self.batches

    def ask(self):
        counts = np.array(self.batches.pop(0))
        return SimpleNamespace(arms=np.arange(len(counts)), counts=counts)

    def tell(self, arms, reports):
        self.told.append((arms, reports))

    def heard(self):
        return map(np.concatenate, zip(*self.told, strict=True))


def test_regret_is_the_sum_of_the_gaps_pulled():
    result = run(Script([1, 0, 2, 0, 0], [0, 5, 0, 0, 1], best_arm=3, removed=4), NOISY, rng=0)
    assert result.pulls.tolist() == [0, 3, 9]
    assert result.curve == pytest.approx([0, 1.6, 2.8])
    assert result.counts.tolist() == [1, 5, 2, 0, 1]
    assert (result.best_arm, result.removed, result.reports, result.corrupted) == (3, 4, 9, 0)
    assert result.gap == pytest.approx(0.2)


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_chunks_cover_each_pull_once(monkeypatch, clients):
    monkeypatch.setattr(_clients, "CHUNK", 7)
    counts = [3, 0, 25, 7, 1]
    policy = Script(counts, clients=clients)
    run(policy, QUIET, rng=0)
    arms, reports = policy.heard()
    assert np.bincount(arms).tolist() == (counts if clients == "per_reward" else [1, 0, 1, 1, 1])
    np.testing.assert_allclose(reports, MEANS[arms])


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_memory_does_not_grow_with_the_batch(clients):
    policy = Uniform(np.eye(1), 3_000_000, clients=clients, privacy=rbl.Laplace(1, (0, 1)))
    tracemalloc.start()
    try:
        result = run(policy, LinearEnvironment([[1]], [0.5]), attack=Attack("flip"), rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.pulls[-1] == 3_000_000
    assert peak < 8 * 3_000_000 / 2


@pytest.mark.parametrize(("kind", "false"), [("huge", 1000 * PUSH), ("flip", -10 * MEANS)])
def test_an_attack_replaces_its_share_and_nothing_else(kind, false):
    policy = Script([10_000] * 5)
    result = run(policy, QUIET, attack=Attack(kind, 0.2), rng=0)
    arms, reports = policy.heard()
    hit = ~np.isclose(reports, MEANS[arms])
    np.testing.assert_allclose(reports[hit], false[arms[hit]])
    assert result.corrupted == hit.sum()
    np.testing.assert_allclose(np.bincount(arms, hit) / 10_000, 0.2, atol=0.015)


def test_huge_values_scale_with_the_rewards_and_spare_the_worst_arm():
    policy = Script([1, 1])
    run(policy, LinearEnvironment(np.eye(2), [400, 300]), attack=Attack("huge", 1))
    assert policy.told[0][1].tolist() == [-1e5, 1e5]


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("privacy", [None, 2.0])
def test_stealth_sits_at_two_and_a_half_honest_deviations(clients, privacy):
    mechanism = privacy and rbl.Laplace(privacy, (-3, 3))
    count, batches = (4000, 1) if clients == "per_reward" else (10, 400)
    honest = Script(*[[count] * 5] * batches, clients=clients, privacy=mechanism)
    attacked = Script([count] * 5, clients=clients, privacy=mechanism)
    run(honest, NOISY, rng=0)
    run(attacked, NOISY, attack=Attack("stealth", 1), rng=0)
    arms, reports = honest.heard()
    deviation = np.std(reports - MEANS[arms])
    arms, reports = attacked.heard()
    np.testing.assert_allclose((reports - MEANS[arms]) / deviation, 2.5 * PUSH[arms], rtol=0.06)


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_values_forged_before_privatizing_are_clipped(clients):
    policy = Script([20_000] * 5, clients=clients, privacy=rbl.Laplace(50, (-1, 1)))
    result = run(policy, QUIET, attack=Attack("huge", 0.2, stage="before"), rng=0)
    arms, reports = policy.heard()
    averages = np.bincount(arms, reports) / np.bincount(arms)
    np.testing.assert_allclose(averages, 0.8 * MEANS + 0.2 * PUSH, atol=0.02)
    assert result.corrupted == pytest.approx(20_000, rel=0.03)


def test_a_whole_report_of_an_arm_is_replaced_or_left():
    policy = Script(*[[50] * 5] * 100, clients="per_arm")
    result = run(policy, QUIET, attack=Attack("huge", 0.2), rng=0)
    arms, reports = policy.heard()
    assert result.reports == 500
    assert 70 < result.corrupted == (abs(reports) == 1000).sum() < 130
    assert np.isclose(reports, MEANS[arms]).sum() == 500 - result.corrupted


def test_a_callable_attack_sees_the_truth():
    policy = Script([2] * 5)
    attack = Attack(lambda seen: seen.values + seen.environment.means[seen.arms], 1)
    run(policy, QUIET, attack=attack)
    arms, reports = policy.heard()
    np.testing.assert_allclose(reports, 2 * MEANS[arms])


def test_uniform_play_splits_evenly_and_ignores_missing_reports():
    result = run(Uniform(QUIET.arms, 1003), QUIET, attack=Attack(lambda seen: np.nan, 0.5), rng=0)
    assert sorted(result.counts) == [200, 200, 201, 201, 201]
    assert result.best_arm == 1
    assert run(Uniform(QUIET.arms, 2), QUIET).counts.sum() == 2


@pytest.mark.parametrize(
    ("arms", "reports", "message"),
    [([0], [1, 2], "shape"), ([2], [1], "row numbers"), ([0, 0], [1, 1], "more reports")],
)
def test_uniform_play_refuses_a_bad_tell_and_is_unchanged(arms, reports, message):
    policy = Uniform(np.eye(2), 2)
    with pytest.raises(ValueError, match=message):
        policy.tell(arms, reports)
    assert policy.best_arm is None


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Attack("loud"), "kind must be one of"),
        (lambda: Attack("huge", 1.5), "contamination must be at most 1"),
        (lambda: Attack("huge", stage="during"), "stage must be one of"),
        (lambda: run(Script([3]), QUIET, attack=Attack(lambda s: [1, 2], 1)), r"shape \(2,\)"),
        (lambda: run(Script([3]), QUIET, attack=Attack(lambda s: None, 1)), "got None"),
        (lambda: run(Script([3]), QUIET, attack="huge"), "attack must be an Attack"),
        (lambda: run(Script([3]), np.eye(2)), "environment must be an Environment"),
        (lambda: run(Uniform, QUIET), "policy must be an object"),
        (lambda: run(Script(), QUIET), "already done"),
        (lambda: run(Script([0, 0]), QUIET), "at least one pull"),
        (lambda: run(Script([2, -1]), QUIET), "no count negative"),
        (lambda: run(Script([1] * 6), QUIET), "asked for arm 5"),
        (lambda: run(Script([2], [2], horizon=3), QUIET), "more pulls than its horizon"),
        (
            lambda: run(
                Script([1], clients="per_arm", privacy=rbl.RandomizedResponse(1, (0, 1))), QUIET
            ),
            "privatizes a mean",
        ),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises((TypeError, ValueError), match=message):
        act()


def test_a_policy_without_end_is_refused():
    environment = LinearEnvironment(np.eye(2), [1.0, 0.5])
    with pytest.raises(ValueError, match="horizon=None"):
        run(rbl.RobustThompson(environment.arms, None, noise_scale=1), environment)
