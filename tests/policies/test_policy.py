"""The ask/tell protocol, on both policies."""

import copy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from playing import POLICIES, answers, assert_same_state, finish, play, sphere

import rbl

pytestmark = pytest.mark.parametrize("make", POLICIES)
MEANS = np.array([0.0, 1.0, 0.5])


def three_arms(make, horizon=3000, **options):
    return make(np.eye(3), horizon, **{"noise_scale": 0.3, "rng": 0} | options)


@given(
    horizon=st.integers(1, 3000),
    batches=st.none() | st.integers(1, 25),
    n_arms=st.integers(1, 12),
    d=st.integers(1, 8),
    clients=st.sampled_from(["per_reward", "per_arm"]),
)
@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
def test_the_budget_is_exact(make, horizon, batches, n_arms, d, clients):
    arms = np.random.default_rng(horizon).integers(-1, 2, (n_arms, d))
    policy = make(arms, horizon, batches=batches, noise_scale=0.3, clients=clients, rng=0)
    played = finish(policy, arms.sum(axis=1))
    assert sum(batch.counts.sum() for batch in played) == horizon == policy.summary().pulls.sum()
    assert [batch.index for batch in played] == list(range(len(played)))
    assert len(played) <= (batches or 9)
    assert all(batch.counts.min() > 0 and np.all(np.diff(batch.arms) > 0) for batch in played)
    with pytest.raises(RuntimeError, match="done"):
        policy.ask()


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("seed", range(3))
def test_a_seed_gives_one_run_on_both_backends(make, clients, seed):
    environment = sphere(seed)
    runs = [
        finish(
            make(environment.arms, 5000, noise_scale=0.3, clients=clients, rng=1, backend=backend),
            environment.means,
        )
        for backend in ("compiled", "compiled", "numpy")
    ]
    assert runs[0] == runs[1] == runs[2]


def test_parts_and_order_do_not_matter(make, backend):
    whole, parts = three_arms(make, backend=backend), three_arms(make, backend=backend)
    while not whole.done:
        batch = parts.ask()
        pulled, reports = answers(whole, MEANS)
        whole.tell(pulled, reports)
        parts.tell(int(pulled[0]), reports[0])
        parts.summary()
        for part in np.array_split(np.arange(1, len(pulled))[::-1], 3):
            assert parts.ask() is batch
            parts.tell(pulled[part].tolist(), pd.Series(reports[part]))
    assert_same_state(whole, parts)


def test_late_reports_count_once(make):
    policy = three_arms(make)
    pulled, reports = answers(policy, MEANS)
    on_time = copy.deepcopy(policy)
    on_time.tell(pulled, reports)
    policy.close_batch()
    policy.close_batch()  # nothing is open, so nothing happens
    assert policy.best_arm is None and len(policy.active) == 3
    assert np.isnan(policy.summary().estimate).all() and np.isinf(policy.summary().high).all()
    with pytest.raises(ValueError, match="no batch is open"):
        policy.tell(pulled, reports)
    assert policy.ask().index == 1
    policy.tell(pulled, reports, batch=0)
    assert_array_equal(policy.summary().estimate, on_time.summary().estimate)
    with pytest.raises(ValueError, match="batch 0 expects only 0 more"):
        policy.tell(pulled[:1], reports[:1], batch=0)
    policy.close_batch()
    assert len(policy.active) == 3  # batch 1 had no reports


def test_an_arm_that_never_answers_does_not_stall_the_rest(make):
    policy = three_arms(make, 20_000)
    with pytest.warns(rbl.DataWarning, match="no usable report has come from arm 2") as caught:
        while not policy.done:
            pulled, reports = answers(policy, MEANS)
            policy.tell(pulled[pulled != 2], reports[pulled != 2])
            policy.close_batch()
    summary = policy.summary()
    assert len(caught) == 1 and caught[0].filename == __file__ and "arm 2" in summary.notes[0]
    assert policy.best_arm == 1 and summary.pulls[0] < 100
    assert np.isnan(summary.estimate[2]) and summary.active[2]


@pytest.mark.parametrize(
    ("arms", "reports", "options", "error", "words"),
    [
        ([0, 3], [1, 1], {}, ValueError, "unknown arm 3"),
        ([0, -1], [1, 1], {}, ValueError, "unknown arm -1"),
        ([0, 0.5], [1, 1], {}, ValueError, "unknown arm 0.5"),
        ([0, np.nan], [1, 1], {}, ValueError, "unknown arm nan"),
        ([True], [1], {}, TypeError, "booleans"),
        ([0, True], [1, 1], {}, TypeError, "booleans"),
        (np.array([False, True], dtype=object), [1, 1], {}, TypeError, "booleans"),
        (pd.array([False, True], dtype="boolean"), [1, 1], {}, TypeError, "booleans"),
        (["a"], [1], {}, TypeError, "arms.*text"),
        ([[0, 1]], [1, 1], {}, ValueError, "arms must be 1-dimensional"),
        ([0, 1], [1], {}, ValueError, "equal lengths"),
        ([0], ["1"], {}, TypeError, "reports.*text"),
        ([0] + [1] * 99, [1] * 100, {}, ValueError, "99 for arm 1"),
        ([0], [1], {"batch": 1}, ValueError, "batch 1 has not been asked"),
        ([0], [1], {"batch": -1}, ValueError, "batch"),
    ],
)
def test_a_refused_tell_changes_nothing(make, arms, reports, options, error, words):
    policy = three_arms(make)
    policy.ask()
    untouched = copy.deepcopy(policy)
    with pytest.raises(error, match=words):
        policy.tell(arms, reports, **options)
    assert finish(policy, MEANS) == finish(untouched, MEANS)
    assert_same_state(policy, untouched)


def test_an_arm_outside_the_batch_is_refused(make):
    policy = make([[1.0], [0.1]], 100, noise_scale=1)
    assert policy.ask().arms.tolist() == [0]
    with pytest.raises(ValueError, match="arm 1, which batch 0 does not pull"):
        policy.tell(1, 0.0)


def test_the_callers_arrays_are_neither_kept_nor_written(make):
    arms = np.eye(3)
    policy, twin = make(arms, 3000, noise_scale=0.3, rng=0), three_arms(make)
    arms[:] = 0
    pulled, reports = answers(policy, MEANS)
    pulled, before = np.sort(pulled), reports.copy()
    policy.tell(pulled[1:], reports[1:])
    assert_array_equal(reports, before)
    reports[:] = 7
    twin.ask()
    twin.tell(pulled[1:], before[1:])
    assert_same_state(policy, twin)
    with pytest.raises(ValueError, match="read-only"):
        policy.ask().counts[0] = 1


@pytest.mark.parametrize("false", [np.nan, np.inf, -np.inf, 1e300, -1e149, 1e30])
@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_absurd_reports_are_corruption(make, backend, false, clients):
    options = {"clients": clients, "backend": backend, "horizon": 5000, "contamination": 0.2}
    policy, result, environment = play(make, 1, lambda seen: seen.values * 0 + false, **options)
    assert policy.best_arm == environment.best_arm
    assert policy.removed == pytest.approx(result.corrupted, abs=2) and result.corrupted > 0


def test_the_baseline_survives_what_it_cannot_add_up(make, backend):
    options = {"estimator": "least_squares", "backend": backend, "horizon": 5000}
    policy, result, environment = play(make, 1, lambda seen: seen.values * 0 + 1e300, **options)
    assert policy.best_arm == environment.best_arm and policy.removed == result.corrupted


def test_too_many_removals_warn_once_and_the_run_goes_on(make):
    policy = three_arms(make, contamination=0.001)
    with pytest.warns(rbl.ConvergenceWarning, match=r"of [\d,]+ reports.*=0.001") as caught:
        finish(policy, MEANS)
    assert len(caught) == 1 and policy.best_arm == 1


@pytest.mark.parametrize("declared", [{"bounds": (0, 1)}, {"noise_scale": 0.145}])
def test_rare_clicks_are_not_outliers(make, backend, declared):
    rng = np.random.default_rng(2)
    policy, clicks = make(np.eye(10), 50_000, rng=0, backend=backend, **declared), 0
    while not policy.done:
        pulled = policy.ask().assignments(rng)
        rewards = rng.random(len(pulled)) < 0.02
        clicks += rewards.sum()
        policy.tell(pulled, rewards)
    assert policy.removed < 0.01 * clicks


def test_retiring(make):
    policy = three_arms(make, 20_000)
    for _ in range(4):
        policy.tell(*answers(policy, MEANS))
    assert policy.best_arm == 1
    for bad, words in [([0, 1, 2], "every arm"), ([1, 5], "unknown arm 5")]:
        with pytest.raises(ValueError, match=words):
            policy.retire(bad)
    assert policy.best_arm == 1
    open_batch = policy.ask()
    policy.retire(1)
    assert policy.best_arm == 2 and 1 not in policy.active and policy.ask() is open_batch
    assert not any(1 in batch.arms for batch in finish(policy, MEANS)[1:])
    policy.retire({2})
    assert policy.best_arm == 0 and policy.summary().active.tolist() == [True, False, False]


def test_summary(make):
    arms = pd.DataFrame(np.eye(3), index=["red", "green", "blue\x1b"])
    policy = make(arms, 3000, noise_scale=0.3, rng=0)
    finish(policy, MEANS)
    summary = policy.summary()
    assert summary.names == ("red", "green", "blue\x1b")
    assert_allclose(summary.estimate, MEANS, atol=0.3)
    assert_array_equal(summary.pulls, summary.reports)
    assert summary.removed.sum() == policy.removed > 100
    lines = str(summary).splitlines()
    assert lines[1].startswith("green") and "\x1b" not in str(summary) and "95%" in lines[-1]
    assert pd.DataFrame(summary.to_dict()).shape == (3, 9)


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
@pytest.mark.parametrize("privacy", [None, rbl.Laplace(2, (-2, 2))])
def test_nominal_intervals_cover_and_are_not_vacuous(make, privacy, clients):
    scores = []
    for seed in range(25):
        options = {"batches": 1, "horizon": 3000, "privacy": privacy, "clients": clients}
        policy, _, environment = play(make, seed, environment=sphere(seed, 40, 2), **options)
        summary = policy.summary()
        scores.append((summary.estimate - environment.means) / (summary.high - summary.estimate))
    assert 0.7 < 1.96 * np.sqrt(np.mean(np.square(scores))) < 1.3


def test_scale_and_shape_of_the_arms_do_not_matter(make, backend):
    environment = sphere(3)
    arms = environment.arms
    awkward = np.column_stack([arms * [1e-8, 1, 1e8], arms[:, 1] * 3, np.zeros(20)])
    played = [
        finish(make(form, 3000, noise_scale=0.3, rng=0, backend=backend), environment.means)
        for form in (arms, np.asfortranarray(awkward))
    ]
    assert played[0] == played[1]


@pytest.mark.parametrize("noise_scale", [0, 1e-30])
def test_exact_rewards_keep_tied_arms(make, backend, noise_scale):
    arms = np.array([[1, 0], [0, 1], [0.5, 0.5], [0.2, 0.1], [0, 0]])
    policy = make(arms, 2000, noise_scale=noise_scale, rng=0, backend=backend)
    while not policy.done:
        pulled = policy.ask().assignments(0)
        policy.tell(pulled, arms[pulled].sum(axis=1))
    assert {0, 1, 2} <= set(policy.active) and policy.removed == 0
    assert_allclose(policy.summary().estimate, arms.sum(axis=1), atol=1e-12)


def test_assignments_are_a_fair_shuffle(make):
    batch = three_arms(make, batches=1).ask()
    pulls = batch.assignments(0)
    assert_array_equal(np.bincount(pulls), batch.counts)
    assert_allclose(np.bincount(pulls[:1500]), batch.counts / 2, rtol=0.12)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"noise_scale": None}, ValueError, "at least one of noise_scale, bounds and privacy"),
        ({"arms": [[1, 0], [np.nan, 1]]}, ValueError, "arms.*row 1"),
        ({"arms": []}, ValueError, "arms is empty"),
        ({"horizon": 0}, ValueError, "horizon"),
        ({"horizon": 2.5}, ValueError, "horizon"),
        ({"batches": 0}, ValueError, "batches"),
        ({"contamination": 0.25}, ValueError, "contamination must be below 0.25"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"privacy": 1.0}, TypeError, "privacy"),
        ({"clients": "M2"}, ValueError, "clients"),
        ({"clients": "per_arm", "privacy": rbl.RandomizedResponse(1, (0, 1))}, ValueError, "Lapl"),
        ({"estimator": "ols"}, ValueError, "estimator"),
        ({"delta": 1}, ValueError, "delta"),
        ({"backend": "gpu"}, ValueError, "backend"),
    ],
)
def test_bad_arguments(make, change, error, words):
    with pytest.raises(error, match=words):
        make(**{"arms": np.eye(2), "horizon": 10, "noise_scale": 1} | change)
