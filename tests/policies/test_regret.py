"""Small seeded versions of the regret study, and the departures from the paper."""

import warnings

import numpy as np
import pytest
from playing import POLICIES, mean_regret, play, sphere
from scipy.stats import norm

import rbl
from rbl._evidence import paper
from rbl.simulation import LinearEnvironment


def uniform_regret(seeds=6, horizon=20_000):
    means = np.array([sphere(seed).means for seed in range(seeds)])
    return horizon * np.mean(means.max(axis=1) - means.mean(axis=1))


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("attack", ["huge", "flip"])
@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_attacks_cost_little_and_ruin_least_squares(make, attack, clients):
    attacked, clean = (mean_regret(make, kind, clients=clients) for kind in (attack, None))
    assert attacked < 2.5 * clean < 2.5 * 0.02 * uniform_regret()
    assert attacked < 0.1 * mean_regret(make, attack, clients=clients, estimator="least_squares")


@pytest.mark.parametrize("make", POLICIES)
def test_per_arm_clients_pay_less_for_privacy(make):
    options = {"privacy": rbl.Laplace(0.3, (-1.6, 1.6)), "horizon": 50_000}
    assert mean_regret(make, clients="per_arm", **options) < 0.3 * mean_regret(make, **options)


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("mechanism", [rbl.Laplace, rbl.RandomizedResponse])
def test_private_reports_are_not_taken_for_false_ones(make, backend, mechanism):
    options = {"privacy": mechanism(2, (-2, 2)), "backend": backend}
    policy, result, _ = play(make, 0, "huge", **options)
    assert result.regret < 0.25 * uniform_regret(seeds=1)
    assert 0 <= policy.removed - result.corrupted < 0.002 * result.reports


def test_censoring_laplace_tails_is_unbiased_and_tighter():
    mechanism, estimates = rbl.Laplace(0.5, (0, 1)), []
    for seed in range(200):
        policy = rbl.RobustElimination([[1]], 2000, batches=1, privacy=mechanism)
        policy.tell(policy.ask().assignments(), mechanism.privatize(np.full(2000, 0.9), rng=seed))
        estimates.append(policy.summary().estimate[0])
    assert np.mean(estimates) == pytest.approx(0.9, abs=0.01)
    assert np.var(estimates) < 0.8 * mechanism.variance / 2000


def test_thompson_plays_each_arm_as_often_as_it_is_best():
    policy = rbl.RobustThompson(np.eye(2), 10_000, batches=2, noise_scale=1, rng=0)
    pulled = np.sort(policy.ask().assignments())
    policy.tell(pulled, 0.2 * pulled + np.resize([1, -1], len(pulled)))
    error, counts = np.sqrt(np.sum(1 / np.bincount(pulled))), policy.ask().counts
    assert counts[1] / counts.sum() == pytest.approx(norm.cdf(0.2 / error), abs=0.03)


@pytest.mark.parametrize("make", POLICIES)
def test_a_few_false_reports_cannot_condemn_the_best_arm(make):
    policy = make(np.eye(2), 5000, noise_scale=0.1, rng=0)
    pulled = np.sort(policy.ask().assignments())
    reports = pulled * 1.0
    reports[-(pulled.sum() // 2 + 1) :] = -1000  # a bare majority of the best arm's
    policy.tell(pulled, reports)
    while not policy.done:
        pulled = policy.ask().assignments(0)
        policy.tell(pulled, pulled)
    assert policy.best_arm == 1 and policy.summary().pulls[0] < 0.06 * policy.horizon


def test_a_long_run_needs_a_larger_lead_to_believe_a_few_reports():
    for horizon, survivors in [(2000, [1]), (200_000, [0, 1])]:
        policy = rbl.RobustElimination(np.eye(2), horizon, noise_scale=0.3)
        policy.ask()
        policy.tell([0] * 6 + [1] * 6, [1.0] * 6 + [0.0] + [1000.0] * 5)
        policy.close_batch()
        assert policy.active.tolist() == survivors


def test_an_outlier_that_is_kept_widens_the_interval(backend):
    policy = rbl.RobustElimination(np.eye(2), 200, batches=1, noise_scale=1, backend=backend)
    reports = np.resize([1.0, -1.0], 200)
    reports[-1] = 4.5
    policy.tell(np.sort(policy.ask().assignments()), reports)
    widths = policy.summary().high - policy.summary().low
    assert policy.removed == 0 and widths[1] > 1.05 * widths[0]


@pytest.mark.parametrize("make", POLICIES)
def test_algorithm_2_withstands_flips(make):
    options = {"environment": None, "horizon": 20_000, "seeds": 4}
    sampled = mean_regret(make, "flip", estimator="sampled", **options)
    baseline = mean_regret(rbl.RobustElimination, "flip", estimator="least_squares", **options)
    assert sampled < 0.1 * baseline


@pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
def test_algorithm_2_stops_at_four_times_the_declared_variance(backend, clients):
    def removed(spread):
        options = {"estimator": "sampled", "clients": clients, "backend": backend, "rng": 0}
        policy = rbl.RobustElimination([[1]], 60, batches=60, noise_scale=1, **options)
        rng = np.random.default_rng(0)
        while not policy.done:
            batch = policy.ask()
            size = batch.counts[0] if clients == "per_reward" else 1
            policy.tell([0] * size, 50 + spread * rng.normal(size=size))
        return policy.removed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbl.ConvergenceWarning)
        assert removed(1.4) == 0 < removed(3)


def test_nu_is_a_floor_on_each_share():
    arms = sphere(0).arms
    options = {"clients": "per_arm", "noise_scale": 1, "batches": 1, "contamination": 0}
    counts = rbl.RobustElimination(arms, 9000, nu=1, **options).ask().counts
    assert np.ptp(counts) <= 1 < np.ptp(rbl.RobustElimination(arms, 9000, **options).ask().counts)
    with pytest.raises(ValueError, match="nu applies only"):
        rbl.RobustElimination(arms, 9000, nu=0.1, noise_scale=1)


class TestDeparturesFromThePaper:
    def test_its_threshold_removes_nothing_and_ours_does(self):
        rng = np.random.default_rng(0)
        A = rng.normal(size=(500, 3))
        y = A.sum(axis=1) + rng.normal(size=500)
        y[:50] = 1000
        white = np.linalg.qr(A)[0]
        printed = np.sum(white**2, axis=1).max() * np.mean(y**2)
        assert rbl.spectral_filter(white * y[:, None], printed, rng=0).inliers.all()
        assert not rbl.robust_regression(A, y, noise_scale=1).inliers[:50].any()

    def test_a_large_signal_is_not_taken_for_variance(self):
        A = np.random.default_rng(1).normal(size=(500, 3))
        y = A @ [1e6, 0, 0] + np.resize([1, -1], 500)
        fit = rbl.robust_regression(A, y, noise_scale=1)
        assert fit.inliers.all() and abs(fit.coef[0] - 1e6) < 0.2

    @pytest.mark.parametrize("rule", ["adaptive", "certified", "paper"])
    def test_the_best_arm_may_lie_outside_the_design(self, rule):
        environment = LinearEnvironment([[1, 0], [0, 1], [0.65, 0.65]], [1, 1], noise=0.1)
        first = rbl.RobustElimination(environment.arms, 20_000, noise_scale=0.1).ask()
        policy, _, _ = play(rbl.RobustElimination, 0, environment=environment, rule=rule)
        assert 2 not in first.arms and policy.best_arm == 2
        assert policy.summary().pulls[2] > policy.horizon / 2

    def test_printed_widths_by_hand(self):
        e = np.e
        assert paper.width_per_reward(4, 1, 0.25, 2, 1 / e) == pytest.approx(3 + 0.25 + 3)
        assert paper.width_per_arm(4, 1, 4, 0.25, 2, 1 / e) == pytest.approx(1.25 + 13 + 0.25)
        assert min(paper.width_per_reward(5, 10**k, 0.01, 1, 0.05) for k in range(9)) > 3.5

    @pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
    def test_printed_widths_eliminate_little_under_corruption(self, backend, clients):
        options = {"rule": "paper", "clients": clients, "backend": backend}
        wary = play(rbl.RobustElimination, 0, **options)[0]
        policy, _, environment = play(rbl.RobustElimination, 0, contamination=0, **options)
        assert environment.best_arm in policy.active and len(policy.active) < len(wary.active) / 2

    @pytest.mark.parametrize("clients", ["per_reward", "per_arm"])
    @pytest.mark.parametrize("private", [False, True])
    def test_the_papers_rule_has_no_unit(self, clients, private):
        def survivors(unit):
            environment = LinearEnvironment(np.eye(5), unit * np.linspace(0, 1, 5), noise=unit / 5)
            options = {"rule": "paper", "clients": clients, "contamination": 0, "horizon": 10**5}
            privacy = rbl.Laplace(8, (-unit, 2 * unit)) if private else None
            policy, result, _ = play(
                rbl.RobustElimination, 0, environment=environment, privacy=privacy, **options
            )
            assert 4 in policy.active and 0 not in policy.active
            return result.active.tolist()

        assert survivors(1) == survivors(1024) == survivors(1 / 1024)

    def test_the_papers_rule_sees_each_batch_alone(self):
        policy = rbl.RobustElimination(
            np.eye(2), 10_000, batches=3, noise_scale=1, contamination=0, rule="paper"
        )
        late = policy.ask().assignments(0)
        policy.close_batch()
        pulled = policy.ask().assignments(0)
        policy.tell(late, 1000.0 * late, batch=0)
        policy.tell(pulled, np.zeros(len(pulled)))
        assert len(policy.active) == 2 and policy.best_arm == 1
