"""The range check drops impossible reports, and only those."""

from functools import partial

import numpy as np
import pytest

import rbl
from rbl.simulation import Attack, BinaryEnvironment, Crowd, RangeCheck, run

CLICKS = BinaryEnvironment(np.eye(5), [0.3, 0.7, 0.5, 0.6, 0.4])
REPORTING = [
    {"bounds": (0, 1)},
    {"privacy": rbl.RandomizedResponse(1, (0, 1))},
    {"privacy": rbl.Laplace(1, (0, 1))},
    {"privacy": rbl.Laplace(1, (0, 1)), "clients": "per_arm"},
]


def checked(reporting):
    plain = partial(rbl.RobustThompson, estimator="least_squares", **reporting)
    return RangeCheck(CLICKS.arms, 20_000, policy=plain, bounds=(0, 1), rng=0)


@pytest.mark.parametrize("reporting", REPORTING)
def test_huge_values_are_dropped_and_the_run_goes_on(reporting):
    result = run(checked(reporting), CLICKS, attack=Attack("huge", 0.2), rng=0)
    assert (result.pulls[-1], result.best_arm) == (20_000, 1)
    assert 0 < result.corrupted <= result.removed <= result.corrupted + 0.003 * result.reports


@pytest.mark.parametrize("reporting", REPORTING[:2])
def test_possible_values_pass(reporting):
    result = run(checked(reporting), CLICKS, attack=Attack("bury"), sources=Crowd(20), rng=0)
    assert result.removed == 0 < result.corrupted


def test_the_margin_of_an_arms_mean_shrinks_with_its_pulls():
    policy = checked(REPORTING[-1])
    batch = policy.ask()
    margins = 4 * np.sqrt(policy.privacy.variance) / batch.counts
    policy.tell(batch.arms, 1 + margins * [0.9, 1.1, 0.9, 1.1, 1.1])
    assert policy.removed == 3
    assert policy.ask().index == 1
