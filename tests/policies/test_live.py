"""Live operation, on both policies: no horizon, counts, new arms, forgetting and least shares."""

import contextlib
import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from playing import POLICIES, assert_same_state

import rbl

RATES = np.array([0.10, 0.12, 0.11])
NAMES = ["control", "red", "blue"]
DAILY = 5000
RESPONSE, LAPLACE = rbl.RandomizedResponse(3, (0, 1)), rbl.Laplace(4, (0, 1))
LIVE = {"half_life": 5, "batch_effects": True, "min_share": 0.02}


@pytest.fixture(params=POLICIES)
def make(request):
    return request.param


def endless(make, arms=None, horizon=None, **options):
    arms = pd.DataFrame(np.eye(3), index=NAMES, columns=NAMES) if arms is None else arms
    return make(arms, horizon, **{"bounds": (0, 1), "rng": 0} | options)


def day(policy, rates, rng, size=DAILY, shops=0):
    """Answer a batch, and return each arm's pulls. Shop 0, if there are shops, buries the best."""
    batch, rates = policy.ask(size), np.asarray(rates)
    if policy.privacy or shops:
        arms = batch.assignments(rng)
        clicks, who = 1.0 * (rng.random(len(arms)) < rates[arms]), None
        if shops:
            who = rng.integers(shops, size=len(arms))
            clicks = np.where(who == 0, arms != rates.argmax(), clicks)
        reports = policy.privacy.privatize(clicks, rng=rng) if policy.privacy else clicks
        policy.tell(arms, reports, sources=who)
    else:
        clicks = rng.binomial(batch.counts, rates[batch.arms])
        counts = np.r_[clicks, batch.counts - clicks]
        policy.tell(np.tile(batch.arms, 2), np.repeat([1, 0], len(clicks)), counts=counts)
    return np.bincount(batch.arms, batch.counts, len(rates))


def days(policy, course, seed=0, **options):
    rng = np.random.default_rng(seed)
    return np.array([day(policy, rates, rng, **options) for rates in course])


def estimates(policy):
    summary = policy.summary()
    return np.array([summary.estimate, summary.low, summary.high])


@contextlib.contextmanager
def refused(policy, error, words):
    untouched = copy.deepcopy(policy)
    with pytest.raises(error, match=words):
        yield
    assert_same_state(policy, untouched)
    for each in (policy, untouched):
        each.close_batch()
    assert_array_equal(days(policy, [RATES] * 2), days(untouched, [RATES] * 2))
    assert_same_state(policy, untouched)


class TestAsking:
    def test_a_run_without_end_gives_the_sizes_asked_for(self, make):
        policy, rng = endless(make), np.random.default_rng(0)
        assert day(policy, RATES, rng, None).sum() == 1000
        for size in (1, 2, 77, 10**12, 5):
            assert day(policy, RATES, rng, size).sum() == size
        assert day(policy, RATES, rng, None).sum() == 5
        assert policy.horizon is None and not policy.done and policy.best_arm is not None

    def test_a_size_is_cut_to_the_horizon(self, make):
        policy = endless(make, horizon=12_000, batches=2)
        assert days(policy, [RATES] * 3).sum(axis=1).tolist() == [5000, 5000, 2000]
        assert policy.done
        with pytest.raises(RuntimeError, match="done"):
            policy.ask(1)

    def test_the_plan_resumes_after_a_size_of_ones_own(self, make):
        planned, mixed = (endless(make, horizon=9000) for _ in range(2))
        ends, rng = [0], np.random.default_rng(0)
        while not planned.done:
            ends.append(ends[-1] + day(planned, RATES, rng, None).sum())
        spent = day(mixed, RATES, rng, ends[2] + 1).sum() + day(mixed, RATES, rng, None).sum()
        assert spent == ends[3]

    def test_an_open_batch_is_returned_again(self, make):
        policy = endless(make)
        assert policy.ask(50) is policy.ask(50) is policy.ask()
        with refused(policy, ValueError, "still open"):
            policy.ask(51)

    @pytest.mark.parametrize("size", [0, -5, 2.5, np.nan, np.inf, 10**16, "9", True, [9]])
    def test_a_bad_size(self, make, size):
        policy = endless(make)
        with refused(policy, (ValueError, TypeError), "size"):
            policy.ask(size)

    def test_traffic_drawn_by_the_probabilities_finds_the_best_arm(self, make):
        policy, rng = endless(make), np.random.default_rng(0)
        for _ in range(20):
            batch = policy.ask()
            assert_allclose(batch.probabilities * 1000, batch.counts)
            visits = rng.multinomial(rng.poisson(DAILY), batch.probabilities)
            clicks = rng.binomial(visits, RATES[batch.arms])
            policy.observe(batch.names, [1] * len(visits), counts=clicks)
            policy.observe(batch.names, [0] * len(visits), counts=visits - clicks)
            policy.close_batch()
        batch = policy.ask()
        assert batch.probabilities[batch.names.index("red")] > 0.9

    def test_a_batch_that_is_never_closed_is_pointed_out(self, make):
        policy = endless(make)
        policy.ask(10)
        policy.observe([0, 1], [0, 1], counts=10)
        with pytest.warns(rbl.DataWarning, match="close_batch"):
            policy.ask()


class TestObserving:
    def test_a_log_guides_the_first_batch_and_spends_no_horizon(self, make):
        policy = endless(make, horizon=1000)
        policy.observe(NAMES * 2, [1, 1, 1, 0, 0, 0], counts=[100, 300, 110, 900, 700, 890])
        assert policy.best_arm == 1 and policy.summary().pulls.sum() == 0
        assert policy.summary().reports.tolist() == [1000] * 3
        assert policy.ask(900).names == ("red",)

    def test_it_counts_like_tell(self, make):
        told, observed = endless(make), endless(make)
        rng = np.random.default_rng(0)
        for _ in range(4):
            batch = told.ask(600)
            assert batch == observed.ask(600)
            arms = batch.assignments(rng)
            clicks = rng.random(600) < 5 * RATES[arms]
            told.tell(arms, clicks)
            observed.observe(arms, clicks)
            observed.close_batch()
        assert_same_state(told, observed)

    def test_means_need_their_pulls(self, make):
        policy = make(np.eye(2), None, noise_scale=1, clients="per_arm", contamination=0)
        with pytest.raises(ValueError, match="needs pulls"):
            policy.observe([0, 1], [0.5, 0.7])
        policy.observe([0, 1], [0.5, 0.7], pulls=[100, 400])
        estimate, low, _ = estimates(policy)
        assert_allclose(estimate, [0.5, 0.7])
        assert_allclose(estimate - low, 1.96 / np.sqrt([100, 400]), rtol=0.02)

    @pytest.mark.parametrize("call", ["tell", "observe"])
    @pytest.mark.parametrize(
        ("arms", "options", "error", "words"),
        [
            ([0, 3], {}, ValueError, "unknown arm 3"),
            (["red", "green"], {}, ValueError, "green"),
            (["red", None], {}, ValueError, "entry 1 is missing"),
            ({"red", "blue"}, {}, TypeError, "order"),
            (pd.DataFrame(["red", "blue"]), {}, ValueError, "1-dimensional"),
            ([0], {}, ValueError, "equal lengths"),
            ([0, 1], {"counts": [1]}, ValueError, "counts"),
            ([0, 1], {"counts": [1, -1]}, ValueError, "counts.*entry 1"),
            ([0, 1], {"counts": [1, 0.5]}, ValueError, "counts.*entry 1"),
            ([0, 1], {"counts": [1, np.nan]}, ValueError, "counts.*entry 1"),
            ([0, 1], {"counts": np.ma.array([1, 1], mask=[0, 1])}, ValueError, "counts.*entry 1"),
            ([0, 1], {"counts": [10**15, 10**15]}, ValueError, "counts"),
            ([0, 1], {"counts": ["1", "2"]}, TypeError, "counts"),
            ([0, 1], {"sources": ["a", None]}, ValueError, "missing label"),
        ],
    )
    def test_bad_reports(self, make, call, arms, options, error, words):
        policy = endless(make)
        policy.ask(300)
        with refused(policy, error, words):
            getattr(policy, call)(arms, [1, 0], **options)


class TestCounts:
    @pytest.mark.parametrize("options", [{}, LIVE, {"privacy": RESPONSE}], ids=list)
    @pytest.mark.parametrize("labelled", [False, True])
    @pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning")
    def test_counts_order_and_grouping_leave_no_trace(self, make, options, labelled):
        single, counted = endless(make, **options), endless(make, **options)
        rng = np.random.default_rng(0)
        for _ in range(4):
            batch = single.ask(900)
            assert batch == counted.ask(900)
            arms, who = batch.assignments(rng), rng.integers(12 if labelled else 1, size=900)
            reports = 1.0 * (rng.random(900) < 4 * RATES[arms])
            if single.privacy:
                reports = single.privacy.privatize(reports, rng=rng)
            reports[:9] = 50
            single.tell(arms, reports, sources=who if labelled else None)
            rows, counts = np.unique(np.c_[arms, reports, who], axis=0, return_counts=True)
            for part in np.array_split(rng.permutation(len(rows)), 3):
                sources = rows[part, 2].astype(int) if labelled else None
                counted.tell(*rows[part, :2].T, counts=counts[part], sources=sources)
                counted.summary()
        assert_same_state(single, counted)
        assert single.sources().to_dict() == counted.sources().to_dict()
        assert counted.removed >= 30

    def test_continuous_reports_in_any_order(self, make):
        rng = np.random.default_rng(0)
        arms = rng.integers(3, size=30_000)
        reports = rng.standard_t(3, 30_000) + arms
        whole, parts = (endless(make, bounds=None, noise_scale=2) for _ in range(2))
        whole.observe(arms, reports)
        for part in np.array_split(np.argsort(reports), 7):
            parts.observe(arms[part], reports[part])
            parts.summary()
        assert_same_state(whole, parts)

    def test_huge_counts_take_no_memory(self, make):
        policy = endless(make)
        tracemalloc.start()
        days(policy, [RATES] * 2, size=10**14)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10**7 and policy.summary().reports.sum() == 2 * 10**14
        assert_allclose(policy.summary().estimate, RATES, atol=1e-5)

    def test_a_count_of_zero_is_no_report(self, make):
        policy, untouched = endless(make), endless(make)
        policy.observe([0, 1], [1, np.nan], counts=0, sources=["a", "b"])
        assert_same_state(policy, untouched)
        policy.observe([0, 1], [1, 1], counts=[0, 5], sources=["a", "b"])
        assert policy.sources().names == ("b",)

    @pytest.mark.parametrize("arm", ["red", 1, np.int64(1)])
    def test_one_arm_stands_for_all_rows(self, make, arm):
        policy = endless(make)
        policy.observe(arm, [1, 0], counts=[37, 4963])
        assert policy.summary().estimate[1] == pytest.approx(37 / 5000)

    def test_counts_are_held_to_the_batch(self, make):
        policy = endless(make)
        policy.ask(300)
        with refused(policy, ValueError, "301 for arm 'red'.*observe"):
            policy.tell(["red", "red"], [1, 0], counts=[1, 300])


class TestAddingArms:
    @pytest.mark.parametrize(
        ("options", "shops"), [({}, 0), ({"privacy": RESPONSE}, 0), ({"privacy": LAPLACE}, 15)]
    )
    def test_a_better_arm_takes_the_traffic(self, make, options, shops):
        policy = endless(make, np.eye(3), **options)
        days(policy, [RATES] * 10, shops=shops)
        assert policy.add_arms([[0, 0, 0, 1]], new_features=1).tolist() == [3]
        assert days(policy, [[*RATES, 0.2]] * 10, shops=shops)[-1, 3] > 0.95 * DAILY

    def test_a_worse_arm_is_tried_and_left(self, make):
        policy = endless(make, np.eye(3))
        days(policy, [RATES] * 10)
        policy.add_arms([0, 0, 0, 1], new_features=1)
        pulls = days(policy, [[*RATES, 0.02]] * 10)[:, 3]
        assert pulls[0] > 0 and pulls[5:].sum() < 0.05 * DAILY

    def test_an_arm_that_the_features_misjudge_is_still_found(self, make):
        policy = endless(make, [[1, 0, 0], [1, 1, 0], [1, 0, 1]])
        days(policy, [[0.12, 0.10, 0.10]] * 30)
        policy.add_arms([[1, 1, 1]])
        assert days(policy, [[0.12, 0.10, 0.10, 0.2]] * 30)[-1, 3] > 0.95 * DAILY

    def test_the_old_arms_and_an_open_batch_stay(self, make):
        policy = endless(make)
        days(policy, [RATES])
        batch, before = policy.ask(), estimates(policy)
        policy.add_arms([[0, 0, 0, 1]], new_features=1)
        assert_allclose(estimates(policy)[:, :3], before)
        assert np.isnan(policy.summary().estimate[3]) and policy.ask() is batch

    def test_columns_are_matched_by_name(self, make):
        frame = pd.DataFrame({"base": 1, "cut": [0, 1, 0], "gift": [0, 0, 1]}, index=NAMES)
        named, plain = endless(make, frame), endless(make, frame.to_numpy())
        new = pd.DataFrame({"gift": [1, 0], "song": [0, 1], "cut": [0, 1], "base": 1}, ["x", "y"])
        named.add_arms(new, new_features=1)
        plain.add_arms([[1, 0, 1, 0], [1, 1, 0, 1]], new_features=1)
        course = [[0.1, 0.2, 0.3, 0.3, 0.4]] * 3
        assert_array_equal(days(named, course, size=200), days(plain, course, size=200))
        assert_array_equal(estimates(named), estimates(plain))
        assert named.summary().names == (*NAMES, "x", "y")

    @pytest.mark.parametrize(
        ("arms", "new_features", "words"),
        [
            ([[0, 0, 0, 1]], 0, "must have 3 columns"),
            ([[0, 0, 1]], 1, "must have 4 columns"),
            ([[0, 0, 1]], -1, "new_features"),
            ([[0, 0, 1]], 10**12, "columns"),
            ([[0, np.nan, 1]], 0, "arms"),
            ([], 0, "empty"),
            (np.ones((8, 3)), 0, "min_share"),
            (pd.DataFrame([[0, 0, 1]], ["red"], NAMES), 0, "'red', which is taken"),
            (pd.DataFrame([[0, 0, 1]], ["x"], ["control", "red", "Blue"]), 0, "lacks.*'blue'"),
            (pd.DataFrame([[0, 0, 0, 1]], ["x"], [*NAMES, "x"]), 0, "new_features=0"),
        ],
    )
    def test_bad_arms(self, make, arms, new_features, words):
        policy = endless(make, min_share=0.1)
        days(policy, [RATES])
        with refused(policy, ValueError, words):
            policy.add_arms(arms, new_features=new_features)


class TestForgetting:
    def test_a_report_halves_in_one_half_life(self, make):
        policy = endless(make, np.eye(1), half_life=3)
        policy.ask(1000)
        policy.tell(0, 1, counts=1000)
        for _ in range(2):
            policy.ask()
            policy.close_batch()
        policy.ask()
        policy.tell(0, 0, counts=1000)
        assert policy.summary().estimate[0] == pytest.approx(1 / 3)
        assert policy.summary().reports[0] == 2000

    @pytest.mark.parametrize("half_life", [None, 2])
    def test_a_late_report_has_the_weight_of_its_batch(self, make, half_life):
        prompt, late = (endless(make, np.eye(1), half_life=half_life) for _ in range(2))
        for policy in prompt, late:
            policy.ask(100)
            policy.tell(0, 1, counts=100 * (policy is prompt))
            policy.close_batch()
            days(policy, [[0.2]] * 3, size=100)
        late.tell(0, 1, counts=100, batch=0)
        assert_allclose(estimates(late), estimates(prompt))

    def test_a_new_best_arm_is_followed(self, make):
        course = np.repeat([RATES, [0.12, 0.10, 0.11]], 60, axis=0)
        gaps = course.max(axis=1, keepdims=True) - course
        forgetting, remembering = (
            sum((days(endless(make, half_life=n, rng=s), course, s) * gaps).sum() for s in range(3))
            for n in (7, None)
        )
        assert forgetting < 0.4 * remembering


class TestBatchEffects:
    def test_a_shared_rise_does_not_flatter_the_arm_shown_most(self, make):
        def lead(**options):
            policy = endless(make, **options)
            for visits, rise in ([40_000] * 3, 0), ([90_000, 5000, 5000], 0.1):
                policy.ask()
                clicks = np.rint(visits * (RATES + rise))
                policy.observe(NAMES * 2, [1] * 3 + [0] * 3, counts=[*clicks, *(visits - clicks)])
                policy.close_batch()
            return policy.summary().estimate - policy.summary().estimate[0]

        assert lead()[1] < -0.03
        assert_allclose(lead(batch_effects=True), RATES - RATES[0], atol=1e-3)

    @pytest.mark.parametrize(("options", "shops"), [({}, 0), ({"privacy": LAPLACE}, 15)])
    def test_large_swings_leave_the_gaps_alone(self, make, options, shops):
        policy = endless(make, batch_effects=True, min_share={0: 0.2, 2: 0.2}, **options)
        rates = np.array([0.1, 0.2, 0.15])
        days(policy, rates + np.array([0, 0.5, 0.1, 0.6, 0, 0.4])[:, None], shops=shops)
        estimate = policy.summary().estimate
        assert_allclose(estimate - estimate[0], rates - rates[0], atol=0.03)

    def test_a_look_between_labelled_and_unlabelled_reports_changes_nothing(self, make):
        watched, alone = (endless(make, batch_effects=True) for _ in range(2))
        for policy in watched, alone:
            days(policy, [RATES], size=900, shops=12)
            policy.observe(NAMES * 2, [1] * 3 + [0] * 3, counts=50, sources=3)
            if policy is watched:
                policy.summary()
            policy.observe(NAMES * 2, [1] * 3 + [0] * 3, counts=[90] * 3 + [900] * 3)
        assert_same_state(watched, alone)


class TestLeastShare:
    def test_every_active_arm_keeps_it(self, make):
        policy, rng = endless(make, min_share=0.07), np.random.default_rng(0)
        for size in (30, 101, 999, 5000, 10**9, 50):
            active = policy.active
            assert day(policy, [0.1, 0.6, 0.59], rng, size)[active].min() / size >= 0.07

    @pytest.mark.parametrize("control", ["control", 0])
    def test_a_named_arm_keeps_it_until_it_is_retired(self, make, control):
        policy, course = endless(make, min_share={control: 0.1}), [[0.1, 0.6, 0.1]] * 3
        assert days(policy, course)[1:].tolist() == [[500, 4500, 0]] * 2
        policy.retire(control)
        assert days(policy, course)[:, 0].sum() == 0

    def test_with_fewer_pulls_than_arms_it_holds_on_average(self):
        policy = endless(rbl.RobustThompson, np.eye(10), min_share=0.02)
        policy.observe(np.arange(10), np.arange(10) == 0, counts=1000)
        pulls = days(policy, [np.arange(10) == 0] * 100, size=5).sum(axis=0)
        assert_allclose(pulls, [410] + [10] * 9, atol=2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"batches": 5}, ValueError, "batches needs a horizon"),
        ({"half_life": 0}, ValueError, "half_life"),
        ({"half_life": np.nan}, ValueError, "half_life"),
        ({"half_life": "7"}, TypeError, "half_life"),
        ({"batch_effects": "yes"}, TypeError, "batch_effects"),
        ({"min_share": -0.1}, ValueError, "min_share"),
        ({"min_share": 0.34}, ValueError, "min_share reserves 1.02"),
        ({"min_share": {"red": 0.6, "blue": 0.6}}, ValueError, "min_share reserves 1.2"),
        ({"min_share": {"green": 0.1}}, ValueError, "min_share.*green"),
        ({"min_share": {"red": 0.1, 1: 0.1}}, ValueError, "twice"),
        ({"min_share": [0.1, 0, 0]}, TypeError, "min_share.*mapping"),
    ],
)
def test_bad_arguments(make, options, error, words):
    with pytest.raises(error, match=words):
        endless(make, **options)


def test_what_voids_the_certified_guarantee_says_so():
    with pytest.warns(rbl.ConvergenceWarning, match=r"no guarantee.*half_life"):
        endless(rbl.RobustElimination, rule="certified", half_life=5)
    with pytest.raises(ValueError, match=r"batch_effects.*certified"):
        endless(rbl.RobustElimination, rule="certified", batch_effects=True)
    policy = endless(rbl.RobustElimination, rule="certified", min_share=0.1)
    with pytest.warns(rbl.ConvergenceWarning, match=r"no guarantee.*added"):
        policy.add_arms([[1, 1, 0]])
    assert "no guarantee" in policy.summary().coverage


@pytest.mark.parametrize(("privacy", "shops"), [(None, 0), (RESPONSE, 0), (LAPLACE, 15)])
def test_a_run_that_uses_everything_resumes_exactly(make, tmp_path, privacy, shops):
    def reloaded(policy):
        policy.save(tmp_path / "run.rbl")
        return rbl.load(tmp_path / "run.rbl")

    def run(pause):
        policy, rng = endless(make, privacy=privacy, **LIVE), np.random.default_rng(0)
        pulls = [day(policy := pause(policy), RATES, rng, 900, shops).tolist() for _ in range(3)]
        policy.add_arms(pd.DataFrame([[1, 0, 0, 1]], ["gift"], ["gift", *NAMES]), new_features=1)
        policy.observe(["gift", "red"], [1, 0], counts=[3, 4])
        policy.retire("blue")
        for _ in range(3):
            pulls.append(day(policy := pause(policy), [*RATES, 0.2], rng, 900, shops).tolist())
        return policy, pulls

    (stopped, pulls), (steady, steady_pulls) = run(reloaded), run(lambda policy: policy)
    assert pulls == steady_pulls and stopped.sources().to_dict() == steady.sources().to_dict()
    assert_same_state(stopped, steady)


def test_the_file_stops_growing_with_the_reports(make, tmp_path):
    policy, rng = endless(make, bounds=None, noise_scale=1), np.random.default_rng(0)
    sums = np.zeros(3)
    for _ in range(10):
        reports = rng.normal(RATES, size=(30_000, 3))
        policy.observe(np.tile([0, 1, 2], 30_000), reports.ravel())
        policy.close_batch()
        policy.save(tmp_path / "run.rbl")
        assert (tmp_path / "run.rbl").stat().st_size < 3 * 50_000
        sums += reports.mean(axis=0)
    assert_allclose(policy.summary().estimate, sums / 10, atol=1e-3)


@pytest.mark.parametrize("horizon", [None, 10**9])
def test_the_file_stops_growing_with_the_batches(tmp_path, horizon):
    policy, sizes = endless(rbl.RobustThompson, horizon=horizon, min_share=0.2), []
    for batches in (380, 60):
        for _ in range(batches):
            policy.ask(10)
            policy.observe([0, 0], [0, 1])
            policy.observe([1, 1, 2, 2], [0, 1, 0, 1])
            policy.close_batch()
        policy.save(tmp_path / "run.rbl")
        sizes.append((tmp_path / "run.rbl").stat().st_size)
    assert sizes[1] < sizes[0] + 50
    policy.tell(0, 1, batch=100)
    with pytest.raises(ValueError, match="more than 366 batches old; use observe"):
        policy.tell(0, 1, batch=50)
