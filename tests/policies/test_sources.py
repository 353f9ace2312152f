"""Policies that are told who sent each report."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbl
from rbl.simulation import Attack, BinaryEnvironment, Crowd, LinearEnvironment, run

RATES = np.array([0.8, 0.76, 0.75, 0.72, 0.6, 0.4])
ARMS = np.eye(len(RATES))
POLICIES = rbl.RobustThompson, rbl.RobustElimination


def log(seed, n=6000, count=60, liars=6, levels=0.0, rates=RATES):
    """Return arms, clicks and sources. The first few sources bury arm 0."""
    rng = np.random.default_rng(seed)
    arms, who = rng.integers(len(rates), size=n), rng.integers(count, size=n)
    clicks = rng.random(n) < rates[arms] + rng.normal(0, levels, count)[who]
    return arms, 1.0 * np.where(who < liars, arms != 0, clicks), who


def observed(arms, reports, sources=None, counts=None, n_arms=6, **options):
    scaled = {"noise_scale", "privacy", "bounds"} & set(options)
    options |= {} if scaled else {"bounds": (0, 1)}
    policy = rbl.RobustThompson(np.eye(n_arms), None, rng=0, **options)
    policy.observe(arms, reports, sources=sources, counts=counts)
    return policy


def suspects(policy):
    table = policy.sources()
    return sorted(np.array(table.names)[table.weight < 0.5].tolist())


def figures(policy):
    summary = policy.summary()
    return np.array([summary.estimate, summary.low, summary.high])


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, 1)},
        {"bounds": (0, 1), "half_life": 4},
        {"bounds": (0, 1), "batch_effects": True},
        {"privacy": rbl.RandomizedResponse(2, (0, 1))},
        {"privacy": rbl.Laplace(3, (0, 1))},
    ],
    ids=lambda options: "-".join(options),
)
def test_burying_with_possible_values_fails_only_with_sources(make, options):
    clicks = BinaryEnvironment(ARMS, RATES)
    given, withheld = (
        run(
            make(ARMS, 100_000, batches=10, rng=0, **options),
            clicks,
            attack=Attack("bury", 0.1),
            sources=Crowd(50),
            labels=labels,
            rng=1,
        )
        for labels in ("given", "withheld")
    )
    assert (given.best_arm, withheld.best_arm) == (0, 3)
    assert given.regret < 0.3 * withheld.regret
    assert sorted(given.sources.names[:5]) == sorted(given.liars)


def test_the_estimates_are_those_without_the_liars(backend):
    arms, clicks, who = log(0)
    policy, honest = observed(arms, clicks, who, backend=backend), who >= 6
    assert suspects(policy) == list(range(6))
    assert_allclose(figures(policy), figures(observed(arms[honest], clicks[honest])), atol=0.01)
    assert policy.removed == pytest.approx(np.sum(~honest), rel=0.05)
    assert_array_equal(np.sort(policy.sources().reports), np.sort(np.bincount(who)))


@pytest.mark.parametrize("options", [{"noise_scale": 1}, {"bounds": (-500, 2000)}])
@pytest.mark.parametrize("offset", [0, 1000])
def test_continuous_rewards_lose_exactly_the_liars_part(options, offset):
    arms, _, who = log(0, n=30_000)
    rewards = offset + np.random.default_rng(1).normal(RATES[arms]) - 1.5 * (who < 6) * (arms < 2)
    policy, honest = observed(arms, rewards, who, **options), who >= 6
    assert suspects(policy) == list(range(6))
    means = np.bincount(arms[honest], rewards[honest]) / np.bincount(arms[honest])
    assert_allclose(policy.summary().estimate, means, atol=0.003)


def test_a_fresh_label_for_each_report_is_the_same_as_none():
    arms, clicks, _ = log(0)
    assert_array_equal(
        figures(observed(arms, clicks, np.arange(len(arms)))), figures(observed(arms, clicks))
    )
    assert len(observed(arms, clicks).sources()) == 0


@pytest.mark.parametrize("count", [30, 200])
@pytest.mark.parametrize("per_label", [1, 2, 5])
def test_liars_who_keep_changing_labels_do_no_more_harm_than_without_sources(count, per_label):
    arms, clicks, who = log(0, n=30_000, count=count, liars=count // 10)
    false = who < count // 10
    who[false] = count + np.arange(false.sum()) // per_label
    policy = observed(arms, clicks, who)
    assert min(suspects(policy), default=count) >= count
    errors = [
        abs(each.summary().estimate - RATES).max() for each in (policy, observed(arms, clicks))
    ]
    assert errors[0] < errors[1] + 0.01


def test_many_small_labels_are_outvoted_by_few_large_sources_and_that_is_said(backend):
    arms, clicks, who = log(0, n=100_000, count=100, liars=10)
    who[who < 10] = 100 + np.arange(np.sum(who < 10)) // 40
    policy = observed(arms, clicks, who, backend=backend)
    assert min(suspects(policy)) == 100
    assert_allclose(policy.summary().estimate, RATES, atol=0.015)
    with pytest.warns(rbl.ConvergenceWarning, match="set aside as one sender's many labels"):
        policy.close_batch()


def test_a_few_bots_bring_no_suspicion_on_a_crowd_of_tiny_sources():
    rng = np.random.default_rng(2)
    traffic = rng.lognormal(0, 1, 20_000)
    who = rng.choice(20_000, 40_000, p=traffic / traffic.sum())
    arms = rng.integers(6, size=len(who))
    clicks = np.where(who < 5, arms != 0, rng.random(len(who)) < RATES[arms])
    table = observed(arms, clicks, who, counts=np.where(who < 5, 10**5, 1)).sources()
    assert_array_equal(table.weight, np.array(table.names) >= 5)


def test_a_report_without_a_source_is_a_source_of_its_own():
    arms, clicks, who = log(0)
    named = who < 30
    policy = observed(arms[named], clicks[named], who[named])
    policy.observe(arms[~named], clicks[~named])
    fresh = observed(arms, clicks, np.where(named, who, 100 + np.arange(len(who))))
    assert suspects(policy) == suspects(fresh) == list(range(6))
    assert_allclose(figures(policy), figures(fresh), atol=1e-3)


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("flood", [100, 10**4, 10**9])
def test_sending_more_gains_no_weight(labelled, flood):
    arms, clicks, who = log(0, liars=0)
    policy = observed(arms, clicks, who if labelled else None)
    before = policy.summary().estimate
    policy.observe([5], [1.0], counts=flood, sources=99)
    assert suspects(policy) == [99]
    assert_allclose(policy.summary().estimate, before, atol=0.003)


@pytest.mark.parametrize("lie", ["flood", "sleepers"])
def test_false_sources_do_not_set_a_batchs_shift(lie):
    policy = observed([], [], batch_effects=True)
    for day in range(4):
        liars = 6 * (lie == "sleepers" and day > 0)
        arms, clicks, who = log(day, n=12_000, liars=liars)
        policy.observe(arms, clicks, sources=who)
        if lie == "flood" and day == 2:
            policy.observe([0, 1, 2], [0, 0, 1], counts=10**6, sources=99)
            with pytest.warns(rbl.ConvergenceWarning, match="^3,000,000 of 3,036,000 reports"):
                policy.close_batch()
        policy.close_batch()
    assert_allclose(policy.summary().estimate, RATES, atol=0.012)


def test_a_large_honest_source_is_limited_but_not_blamed():
    arms, clicks, who = log(0, liars=0)
    policy = observed(arms, clicks, who)
    counts = np.rint(1e7 * np.append(RATES, 1 - RATES))
    policy.observe(np.tile(np.arange(6), 2), [1] * 6 + [0] * 6, counts=counts, sources=99)
    table = policy.sources()
    assert table.weight.min() == 1
    assert table.counted.max() < 0.06 * table.counted.sum()


def test_verdicts_are_revised_in_both_directions():
    arms, clicks, who = log(0, liars=0)
    policy = observed(arms, clicks, who)
    policy.observe([0], [0.0], counts=150, sources=7)
    assert suspects(policy) == [7]
    policy.observe([0], [1.0], counts=600, sources=7)
    assert suspects(policy) == []


def test_an_arm_that_liars_got_eliminated_comes_back():
    policy = rbl.RobustElimination(ARMS, None, bounds=(0, 1), contamination=0.2)
    arms, clicks, who = log(0, n=60_000, count=60_000, liars=9000)
    policy.observe(arms, clicks, sources=np.where(who < 9000, who, who + 10**6) * 7919 % 10**7)
    policy.close_batch()
    assert 0 not in policy.active
    # The same sources come again, often enough to be told apart.
    labels = np.repeat(np.unique(who), 2)
    tried = np.tile([4, 5], len(labels) // 2)
    shown = np.random.default_rng(1).binomial(20, np.where(labels < 9000, 1, RATES[tried]))
    names = np.where(labels < 9000, labels, labels + 10**6) * 7919 % 10**7
    policy.observe(tried, np.ones(len(tried)), counts=shown, sources=names)
    policy.observe(tried, np.zeros(len(tried)), counts=20 - shown, sources=names)
    policy.close_batch()
    assert policy.best_arm == 0


@pytest.mark.parametrize("whole_sources", [False, True])
def test_gross_values_do_no_more_harm_than_without_sources(whole_sources):
    arms, _, who = log(0)
    rng = np.random.default_rng(1)
    gross = who < 6 if whole_sources else rng.random(len(arms)) < 0.1
    rewards = np.where(gross, rng.choice([-1e6, 1e140, np.nan], len(arms)), rng.normal(RATES[arms]))
    policy = observed(arms, rewards, who, noise_scale=1)
    assert_allclose(figures(policy), figures(observed(arms, rewards, noise_scale=1)), atol=0.02)
    assert suspects(policy) == list(range(6 * whole_sources))


def test_a_gross_value_does_not_hide_its_senders_other_lies():
    arms, clicks, who = log(0)
    policy = observed(arms, clicks, who, noise_scale=0.5)
    policy.observe(np.repeat(np.arange(6), 6), np.full(36, 1e6), sources=np.tile(np.arange(6), 6))
    assert suspects(policy) == list(range(6))


@pytest.mark.parametrize("nested", [False, True])
def test_intervals_cover_when_honest_sources_differ(nested):
    covered, naive = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        who = rng.integers(60, size=12_000)
        arms = who % 6 if nested else rng.integers(6, size=len(who))
        own = rng.normal(0, 0.3, (60, 1)) + rng.normal(0, 0.15, (60, 6))
        rewards = rng.normal(RATES[arms] + own[who, arms])
        for hits, sources in (covered, who), (naive, None):
            summary = observed(arms, rewards, sources, noise_scale=1.2).summary()
            hits.append((summary.low <= RATES) & (summary.high >= RATES))
    assert 0.9 <= np.mean(covered) <= 0.995
    assert np.mean(naive) < 0.8


@pytest.mark.parametrize("liars", [0, 30])
@pytest.mark.parametrize("shape", [(2, 18), (8, 2)])
def test_honest_sources_may_have_skewed_rates(shape, liars):
    rng = np.random.default_rng(0)
    arms, who = rng.integers(6, size=60_000), rng.integers(300, size=60_000)
    clicks = np.where(who < liars, arms < 3, rng.random(len(who)) < rng.beta(*shape, 300)[who])
    assert suspects(observed(arms, clicks, who)) == list(range(liars))


def fixed_opinions(seed):
    """Return a log in which each of 600 sources has one answer for each arm, and repeats it."""
    rng = np.random.default_rng(seed)
    opinions = rng.random((600, 6)) < RATES + 0.1
    arms, who = rng.choice(6, 60_000, p=[0.8] + [0.04] * 5), rng.integers(600, size=60_000)
    return arms, opinions[who, arms], who


def test_an_answer_that_every_source_repeats_is_held_against_none():
    policy = observed(*fixed_opinions(0))
    summary = policy.summary()
    assert suspects(policy) == []
    assert np.all(abs(summary.estimate - RATES - 0.1) < 0.75 * (summary.high - summary.low))


def test_tastes_leave_the_choice_open_only_while_new_sources_come():
    def after_two_batches(step):
        rng, policy = np.random.default_rng(0), observed([], [], n_arms=2, noise_scale=2)
        tastes = rng.normal(0, 0.3, (40, 2))
        means = tastes - tastes.mean(axis=0) + [0.07, 0]
        for batch in range(2):
            arms, who = rng.integers(2, size=20_000), rng.integers(40, size=20_000)
            policy.observe(arms, rng.normal(means[who, arms]), sources=who + step * batch)
            policy.close_batch()
        return policy.summary()

    returning, new = after_two_batches(0), after_two_batches(40)
    assert returning.p_best[0] > 0.995 > new.p_best[0]
    assert np.all(returning.high - returning.low > new.high - new.low)


def test_order_grouping_and_counts_leave_no_trace():
    arms, _, who = log(0)
    rewards = np.random.default_rng(1).normal(RATES[arms] - 2 * (who < 6)).round(1)
    labels = np.array([f"shop {j}" for j in range(60)])[who]
    whole = observed(arms, rewards, labels, noise_scale=1)
    rows, first, counts = np.unique(
        np.c_[rewards, arms, who], return_index=True, return_counts=True, axis=0
    )
    parts = observed([], [], [], noise_scale=1)
    for part in np.array_split(np.arange(len(rows)), 7):
        chosen = first[part]
        parts.observe(arms[chosen], rewards[chosen], counts=counts[part], sources=labels[chosen])
    assert parts.sources().to_dict() == whole.sources().to_dict()
    assert_array_equal(figures(parts), figures(whole))


@pytest.mark.parametrize("name", [int, lambda j: j + 2**64, lambda j: f"{j:03}\0\udc80"])
@pytest.mark.parametrize("options", [{}, {"half_life": 3, "batch_effects": True}])
def test_a_saved_run_resumes_exactly(tmp_path, name, options):
    def play(interrupted):
        rng = np.random.default_rng(0)
        policy = rbl.RobustThompson(ARMS[:5, :5], None, noise_scale=1, rng=0, **options)
        for day in range(4):
            if day == 2:
                policy.add_arms(ARMS[5:], new_features=1)
            for arms in np.array_split(policy.ask(1000).assignments(rng), 2):
                who = rng.integers(30, size=len(arms))
                rewards = rng.normal(RATES[arms] - 2 * (who < 3))
                policy.tell(arms, rewards, sources=list(map(name, who.tolist())))
                if interrupted:
                    policy.save(tmp_path / "run.rbl")
                    policy = rbl.load(tmp_path / "run.rbl")
        return policy

    straight, resumed = play(False), play(True)
    assert resumed.sources().to_dict() == straight.sources().to_dict()
    assert set(resumed.sources().names[:3]) == set(map(name, range(3)))
    assert_array_equal(figures(resumed), figures(straight))


def test_the_file_grows_with_pairs_and_not_with_reports(tmp_path):
    sizes = []
    for n in 20_000, 200_000:
        observed(*log(0, n=n)).save(tmp_path / "run.rbl")
        sizes.append((tmp_path / "run.rbl").stat().st_size)
    assert sizes[1] < 1.01 * sizes[0]


def test_with_a_half_life_old_sources_neither_linger_nor_limit_new_ones():
    policy = observed([], [], half_life=1)
    for day in range(30):
        arms, clicks, who = log(day, n=600, count=20, liars=0)
        policy.observe(arms, clicks, sources=who + 20 * day)
        table = policy.sources()
        policy.close_batch()
    assert min(table.names) >= 20 * 9
    assert table.counted.sum() == pytest.approx(1200, rel=0.02)


def test_too_many_suspects_are_reported():
    policy = observed(*log(0, n=20_000, count=200, liars=45))
    with pytest.warns(rbl.ConvergenceWarning, match="sources are unlike the rest, more than"):
        policy.close_batch()


@pytest.mark.parametrize(
    ("sources", "error"),
    [([1, None], ValueError), ([1], ValueError), ([1, "a"], TypeError), (["a", "b"], TypeError)],
)
def test_bad_labels_change_nothing(sources, error):
    policy = rbl.RobustThompson(ARMS, 1000, bounds=(0, 1), rng=0)
    arms = policy.ask().assignments(0)
    policy.tell(arms[:2], [0, 1], sources=5)
    before = policy.summary().to_dict(), policy.sources().to_dict()
    with pytest.raises(error, match=r"^sources"):
        policy.tell(arms[2:4], [0, 1], sources=sources)
    np.testing.assert_equal((policy.summary().to_dict(), policy.sources().to_dict()), before)
    policy.tell(arms[2:], np.ones(len(arms) - 2))


@pytest.mark.parametrize(
    "options", [{"clients": "per_arm"}, {"rule": "certified"}, {"rule": "paper"}]
)
def test_what_cannot_be_served_says_so(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        policy = rbl.RobustElimination(ARMS, 1000, bounds=(0, 1), **options)
    with pytest.raises(ValueError, match=f"sources cannot be combined with {next(iter(options))}"):
        policy.tell(policy.ask().arms[:1], [1.0], sources="a")


@pytest.mark.parametrize("estimator", ["filter", "sampled", "least_squares"])
@pytest.mark.parametrize("reports", [[np.nan] * 4, [0.0] * 4, [1e150, -1e150, 0, 1e-300]])
@pytest.mark.parametrize("sources", ["a", [1, 1, 2, 3]])
def test_odd_reports_raise_nothing(estimator, reports, sources):
    environment = LinearEnvironment.random(8, 2, rng=0)
    policy = rbl.RobustThompson(environment.arms, None, noise_scale=1, estimator=estimator, rng=0)
    policy.observe([0, 0, 1, 2], reports, sources=sources, counts=[1, 30, 0, 2])
    policy.observe([0, 0, 1, 2], reports, sources=sources)
    assert policy.sources().reports.sum() == 37
    assert policy.ask(10).counts.sum() == 10
