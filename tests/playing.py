"""Small loops that drive a policy, shared by the policy tests."""

import numpy as np

import rbl
from rbl.simulation import Attack, LinearEnvironment, run

POLICIES = [rbl.RobustElimination, rbl.RobustThompson]


def sphere(seed, n_arms=20, dimension=3, noise=0.3):
    return LinearEnvironment.random(n_arms, dimension, noise=noise, rng=seed)


def play(make, seed, attack=None, *, environment=None, horizon=20_000, stage="after", **options):
    """Return a finished policy, its run and its environment."""
    environment = environment or sphere(seed)
    if "bounds" not in options:
        options.setdefault("noise_scale", float(environment.deviations.max()))
    policy = make(environment.arms, horizon, rng=seed, **options)
    attack = attack and Attack(attack, options.get("contamination", 0.1), stage=stage)
    return policy, run(policy, environment, attack=attack, rng=seed), environment


def mean_regret(make, attack=None, seeds=6, **options):
    return np.mean([play(make, seed, attack, **options)[1].regret for seed in range(seeds)])


def answers(policy, means, noise=0.3):
    """Return the open batch's arms and reports, which depend only on the batch."""
    batch = policy.ask()
    rng = np.random.default_rng(batch.index)
    pulled = batch.arms if policy.clients == "per_arm" else batch.assignments(rng)
    scale = noise / np.sqrt(batch.counts) if policy.clients == "per_arm" else noise
    reports = rng.normal(np.asarray(means)[pulled], scale)
    reports[rng.random(len(pulled)) < 0.05] = 500
    return pulled, reports


def finish(policy, means):
    """Play to the end, and return the batches."""
    batches = []
    while not policy.done:
        batches.append(policy.ask())
        policy.tell(*answers(policy, means))
    return batches


def assert_same_state(first, second):
    np.testing.assert_equal(first.summary().to_dict(), second.summary().to_dict())
    assert repr(first) == repr(second)
