"""Nobody lies: the policies must do about as well as a plain Thompson sampler, and know it."""

from functools import cache

import numpy as np
import pytest
from independent_peer import IndependentThompson
from playing import POLICIES, play, sphere
from regret_instances import Clicks, Gaussian, Orders

import rbl
from rbl.simulation import run

SEEDS, HORIZON = range(24), 50_000
ORDERS = Orders([0.05, 0.01], [20, 150], np.random.default_rng(0).lognormal(0, 0.5, 1000), 5000)
RARE = Clicks(np.eye(4), [0.002, 0.003, 0.004, 0.007])
INTERACTION = Clicks([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]], [0.10, 0.06, 0.07, 0.14])
PRICE = Clicks(np.c_[np.ones(5), np.arange(5)], [0.10, 0.16, 0.20, 0.16, 0.11])
OFFSET = Gaussian(sphere(0, 10).arms, 1000 + sphere(0, 10).means, 0.3)
CLICKS = {"bounds": (0, 1)}
# The environment, what is declared of it, and the most regret over the plain sampler's.
EXPERIMENTS = {
    "rare clicks": (RARE, CLICKS | {"noise_scale": 0.084}, 1.5),
    "large orders": (ORDERS, {"noise_scale": ORDERS.deviations.max()}, 1.5),
    "large orders, bounds": (ORDERS, {"bounds": ORDERS.bounds}, 1.5),
    "no contamination": (ORDERS, {"noise_scale": 20, "contamination": 0}, 1.5),
    "interaction": (INTERACTION, CLICKS, 2),
    "price": (PRICE, CLICKS, 2),
    "one arm off the line": (Clicks(PRICE.arms, [0.05, 0.06, 0.14, 0.08, 0.09]), CLICKS, 2),
    "zero control": (Clicks([[0], [1]], [0.2, 0.1]), CLICKS, 2),
    "offset": (OFFSET, {"noise_scale": 0.3}, 2),
}


@cache
def runs(make, name):
    """Any warning fails the test."""
    environment, declared, _ = EXPERIMENTS[name]
    return [play(make, s, environment=environment, horizon=HORIZON, **declared) for s in SEEDS]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_thompsons_regret_is_near_the_plain_samplers(name):
    environment, declared, most = EXPERIMENTS[name]
    planner, sizes = rbl.RobustThompson(environment.arms, HORIZON, **declared), []
    while not planner.done:
        sizes.append(int(planner.ask().counts.sum()))
        planner.close_batch()
    noise = None if isinstance(environment, Clicks) else np.sqrt(np.mean(environment.deviations**2))
    peers = [
        IndependentThompson(environment.arms, HORIZON, sizes=sizes, noise_scale=noise, rng=s)
        for s in SEEDS
    ]
    plain = sum(run(peer, environment, rng=seed).regret for seed, peer in enumerate(peers))
    assert sum(result.regret for _, result, _ in runs(rbl.RobustThompson, name)) < most * plain


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_elimination_keeps_the_best_arm(name):
    played = runs(rbl.RobustElimination, name)
    assert np.mean([world.best_arm in policy.active for policy, _, world in played]) >= 0.95


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_intervals_cover_every_arm_and_stay_inside_the_bounds(make, name):
    environment, declared, _ = EXPERIMENTS[name]
    tables = [policy.summary() for policy, _, _ in runs(make, name)]
    low, estimate, high = np.array([(t.low, t.estimate, t.high) for t in tables]).swapaxes(0, 1)
    least, most = declared.get("bounds", (-np.inf, np.inf))
    assert np.all((least <= low) & (low <= estimate) & (estimate <= high) & (high <= most))
    assert np.mean((low <= environment.means) & (environment.means <= high)) >= 0.9
    best = environment.best_arm
    assert np.median((high - low)[:, best]) < 10 * environment.deviations[best] / HORIZON**0.5


def test_the_summary_says_when_the_features_fit_badly_and_only_then():
    def noted(policy):
        return "features fit badly" in str(policy.summary())

    assert np.mean([noted(policy) for policy, _, _ in runs(rbl.RobustThompson, "price")]) > 0.8
    assert not any(noted(play(rbl.RobustThompson, seed)[0]) for seed in range(10))


def test_linear_means_are_learnt_faster_than_unrelated_ones():
    linear = sphere(0, 100)
    unrelated = Gaussian(np.eye(100), linear.means, 0.3)
    regrets = [
        sum(play(rbl.RobustThompson, seed, environment=world)[1].regret for seed in range(4))
        for world in (linear, unrelated)
    ]
    assert regrets[0] < 0.3 * regrets[1]


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.filterwarnings("ignore:.*honest tail")
def test_stealthy_lies_cost_no_more_than_with_no_filter(make, binary):
    def regret(estimator):
        total = 0
        for seed in range(12):
            world, declared = sphere(seed, 10, 2), {}
            if binary:
                world = Clicks(np.c_[np.ones(10), world.arms], 0.1 + 0.1 * world.means)
                declared = CLICKS
            options = {"environment": world, "estimator": estimator, **declared}
            total += play(make, seed, "stealth", **options)[1].regret
        return total

    assert regret("filter") < 1.2 * regret("least_squares")
