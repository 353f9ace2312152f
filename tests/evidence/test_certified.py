"""The certified rule keeps its promise where the adaptive one does not, and still eliminates."""

import warnings

import numpy as np
import pytest
from playing import play, sphere

import rbl
from rbl._evidence.certified import Own, catoni_upper
from rbl.simulation import Attack, BinaryEnvironment, LinearEnvironment, run

MODELS = [
    {},
    {"privacy": rbl.Laplace(4, (-3, 3))},
    {"clients": "per_arm", "batches": 20},
    {"clients": "per_arm", "batches": 20, "privacy": rbl.Laplace(4, (-3, 3)), "stage": "before"},
]


def covered(policy, environment):
    summary = policy.summary()
    return np.all((summary.low <= environment.means) & (environment.means <= summary.high))


def widths(policy):
    return policy.summary().high - policy.summary().low


@pytest.mark.parametrize("attack", [None, "huge", "flip", "stealth"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
def test_the_best_arm_survives_and_the_intervals_hold(attack, model):
    for seed in range(3):
        policy, _, environment = play(
            rbl.RobustElimination, seed, attack, rule="certified", **model
        )
        assert environment.best_arm in policy.active and covered(policy, environment)
        # No wider than a few times the range of the rewards, or it would cover trivially.
        assert np.median(widths(policy)) < (6 if "clients" not in model else 60)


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


@pytest.mark.filterwarnings("ignore:.*no guarantee")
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
    few, many = (np.mean(summary.high - summary.low) for summary in summaries)
    assert 8 < few / many < 13


def test_catoni_root_by_hand():
    # With all values at 0, n psi(mean) = level; psi(1/2) = -log(5/8).
    zeros = Own(*np.zeros((3, 1)), np.array([10.0]), np.ones(1), 10)
    assert catoni_upper(zeros, 2.0, -10 * np.log(5 / 8)) == pytest.approx(1, abs=1e-4)
    assert catoni_upper(zeros, 2.0, 10 * np.log(2)) == np.inf


@pytest.mark.parametrize("per_cell", [2, 50, 500])
def test_a_limit_from_cells_is_never_tighter_than_from_their_reports(per_cell):
    values = np.sort(np.random.default_rng(0).exponential(size=1000))
    parts, ones = values.reshape(-1, per_cell), np.ones(1000)
    exact = catoni_upper(Own(values, values, values, ones, ones, 1000), 2.0, 30)
    sizes = np.full(len(parts), float(per_cell))
    cells = Own(parts[:, 0], parts.mean(axis=1), parts[:, -1], sizes, sizes, 1000)
    assert exact <= catoni_upper(cells, 2.0, 30) < exact + per_cell / 50


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_exact_rewards_give_tight_intervals(clients, offset):
    environment = LinearEnvironment(np.eye(3), offset + np.array([0, 1, 0.3]), noise=1e-200)
    options = {"clients": clients, "batches": 20, "contamination": 0, "rule": "certified"}
    policy = play(rbl.RobustElimination, 0, environment=environment, noise_scale=0, **options)[0]
    assert covered(policy, environment) and widths(policy).max() < 1e-4
    assert policy.active.tolist() == [1]


@pytest.mark.parametrize("estimator", ["filter", "sampled", "least_squares"])
@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("declared", ["bounds", "noise_scale", "Laplace", "RandomizedResponse"])
@pytest.mark.parametrize("stage", ["before", "after"])
def test_every_combination_keeps_the_guarantee_or_warns(estimator, clients, declared, stage):
    if (clients, declared) == ("per_arm", "RandomizedResponse"):
        return pytest.skip("this pair is refused")
    options = {"bounds": {"bounds": (0, 1)}, "noise_scale": {"noise_scale": 0.5}}.get(declared)
    options = options or {"privacy": getattr(rbl, declared)(4, (0, 1))}
    environment = BinaryEnvironment(np.eye(2), [0.6, 0.4])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        policy = rbl.RobustElimination(
            np.eye(2), 20_000, batches=25, rule="certified", estimator=estimator, clients=clients,
            rng=0, **options,
        )  # fmt: skip
        unclipped = clients == "per_arm" and "privacy" not in options
        assert ["no guarantee" in str(each.message) for each in told] == [True] * unclipped
        attack = Attack(lambda seen: np.where(seen.arms == 0, -2.5, 3.5), stage=stage)
        run(policy, environment, attack=attack, rng=0)
    if not (unclipped and stage == "before"):
        assert 0 in policy.active and covered(policy, environment)
        assert np.isfinite(widths(policy)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rule": "paper", "estimator": "least_squares"}, "assume a filter"),
        ({"rule": "certified", "privacy": rbl.Laplace(1, (0, 0.5))}, "clipped rewards"),
    ],
)
def test_other_voided_guarantees_warn(options, words):
    with pytest.warns(rbl.ConvergenceWarning, match=words) as caught:
        rbl.RobustElimination(np.eye(2), 100, bounds=(0, 1), **options)
    assert caught[0].filename == __file__
