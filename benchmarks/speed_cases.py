"""What is timed: each case's input, and the calls that compete on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import workloads
from plain_thompson import IndependentThompson, LinearThompson
from scipy.linalg import eigh

import rbl

RBL, FALLBACK = "rbl", "NumPy fallback"


@dataclass(frozen=True)
class Case:
    call: str
    work: str
    peer: str
    data: Callable  # () -> input
    ours: Callable  # (input, backend) -> the call to time
    theirs: Callable  # (input) -> the call to time
    package: str | None = None  # what the peer needs
    fallback: bool = True  # False where the NumPy twin takes many seconds
    slow: bool = False  # the peer takes so long that it runs once
    floor: bool = False  # the peer does a simpler job, so the ratio is given as a cost
    threaded: bool = False  # also timed on two threads
    headline: bool = False  # shown in the README

    @property
    def name(self):
        return f"{self.call}: {self.work}"

    def contenders(self):
        makers = {RBL: partial(self.ours, backend="compiled"), self.peer: self.theirs}
        if self.fallback:
            makers[FALLBACK] = partial(self.ours, backend="numpy")
        return makers


def algorithm_2(X, variance):
    """The paper's filter, line by line."""
    rng = np.random.default_rng(0)
    while True:
        centred = X - X.mean(axis=0)
        values, vectors = np.linalg.eigh(centred.T @ centred / len(X))
        if values[-1] < 4 * variance:
            return X.mean(axis=0)
        scores = (centred @ vectors[:, -1]) ** 2
        X = np.delete(X, rng.choice(len(X), p=scores / scores.sum()), axis=0)


FLOORS = {  # not robust, or not as robust: what it costs to look at the data
    "X.T @ X": lambda X: lambda: X.T @ X,
    "eigh(X @ X.T)": lambda X: lambda: np.linalg.eigh(X @ X.T),
    "np.median": lambda X: partial(np.median, X, axis=0),
}


def filter_case(function, n, d, peer, note="", *, distance=10, clusters=1, **options):
    arguments = ()
    if function is rbl.spectral_filter:  # the clean rows' top eigenvalue grows with d / n
        arguments = (max(1, d / n),)
    return Case(
        function.__name__,
        f"{n:,} x {d:,}{note}",
        peer,
        partial(workloads.clustered, n, d, distance, clusters),
        lambda X, backend: partial(function, X, *arguments, rng=0, backend=backend),
        FLOORS.get(peer, lambda X: partial(algorithm_2, X, *arguments)),
        floor=peer in FLOORS,
        **options,
    )


def huber(data):
    from sklearn.linear_model import HuberRegressor

    return partial(HuberRegressor(fit_intercept=False).fit, *data[:2])


def regression_case(n, attack, **options):
    return Case(
        "robust_regression",
        f"{n:,} x 20, 10% {attack}",
        "HuberRegressor",
        partial(workloads.regression, n, attack),
        lambda data, backend: partial(rbl.robust_regression, *data[:2], rng=0, backend=backend),
        huber,
        "sklearn",
        **options,
    )


def frank_wolfe(arms, tol):
    import accbpg

    columns = np.ascontiguousarray(arms.T)

    def solve():
        np.random.seed(0)  # noqa: NPY002 (its start draws from the global generator)
        start = accbpg.D_opt_KYinit(columns)
        return accbpg.D_opt_FW_away(columns, start, tol, 200_000, verbose=False)

    return solve


def design_case(n, d, tol, **options):
    return Case(
        "optimal_design",
        f"{n:,} x {d}, tol {tol:g}",
        "accbpg",
        partial(workloads.arms, n, d),
        lambda arms, backend: partial(rbl.optimal_design, arms, tol=tol, backend=backend),
        partial(frank_wolfe, tol=tol),
        "accbpg",
        **options,
    )


def opendp_laplace(rewards):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l1_distance(T=float)
    return partial(dp.m.make_laplace(*space, scale=1.0), rewards)


def textbook_laplace(rewards):
    rng = np.random.default_rng(0)
    return lambda: rewards + rng.laplace(size=len(rewards))


def laplace_case(n, peer, theirs, **options):
    return Case(
        "Laplace.privatize",
        f"{n:,} values, secure source",
        peer,
        lambda: np.random.default_rng(0).random(n),
        lambda x, backend: partial(rbl.Laplace(1, (0, 1), backend=backend).privatize, x),
        theirs,
        **options,
    )


def bayesianbandits(arms, horizon, **options):
    from thompson_peer import ThompsonPeer

    return ThompsonPeer(arms, horizon, prior_scale=arms.shape[1] ** -0.5, **options)


def policy_case(policy, work, bandit, horizon, peer, make_peer, batches=None, **options):
    """The peer plays batches of the sizes that `policy` plays."""
    make = partial(policy, batches=batches, noise_scale=0.3, rng=0)

    def ours(environment, backend):
        return workloads.replayable(partial(make, backend=backend), environment, horizon)

    def theirs(environment):
        played = workloads.record(make(environment.arms, horizon), environment)
        sizes = [len(pulled) for pulled, _ in played]
        make_theirs = partial(make_peer, sizes=sizes, noise_scale=0.3, rng=0)
        return workloads.replayable(make_theirs, environment, horizon)

    return Case(policy.__name__, work, peer, bandit, ours, theirs, **options)


def large_policy_case(policy, note, most_draws, **options):
    return policy_case(
        policy,
        f"1,000 arms, d=20, T=1,000,000, {note}",
        partial(workloads.linear_bandit, 1000, 20),
        10**6,
        "bayesianbandits",
        partial(bayesianbandits, most_draws=most_draws),
        package="bayesianbandits",
        **options,
    )


def one_hot_case(policy):
    return policy_case(
        policy,
        "1,000 one-hot arms, T=1,000,000",
        partial(workloads.one_hot_bandit, 1000),
        10**6,
        "independent-arm Thompson",
        partial(IndependentThompson, most_draws=DRAWS),
        fallback=False,
        floor=True,
    )


DRAWS = 2048  # the most that RobustThompson makes in a batch
MEAN, SPECTRAL = rbl.robust_mean, rbl.spectral_filter
CASES = [
    filter_case(MEAN, 100_000, 100, "X.T @ X", threaded=True, headline=True),
    filter_case(MEAN, 100_000, 100, "X.T @ X", ", ten clusters", clusters=10, fallback=False),
    filter_case(MEAN, 1_000_000, 10, "X.T @ X"),
    filter_case(MEAN, 20_000, 500, "X.T @ X", distance=22, fallback=False),
    filter_case(MEAN, 1000, 10, "np.median"),
    filter_case(MEAN, 50, 10_000, "eigh(X @ X.T)", distance=200, headline=True),
    filter_case(MEAN, 400, 768, "eigh(X @ X.T)", distance=28),
    filter_case(SPECTRAL, 50, 10_000, "eigh(X @ X.T)", distance=200, fallback=False),
    filter_case(SPECTRAL, 400, 768, "eigh(X @ X.T)", distance=28, fallback=False),
    filter_case(SPECTRAL, 100_000, 100, "X.T @ X", fallback=False),
    filter_case(SPECTRAL, 10_000, 100, "literal Algorithm 2", slow=True, fallback=False),
    regression_case(100_000, "set to 50", threaded=True, headline=True),
    regression_case(100_000, "raised by 3"),
    regression_case(1000, "set to 50"),
    design_case(10_000, 20, 1e-2),
    design_case(10_000, 20, 1e-6, slow=True),
    design_case(100_000, 50, 1e-2, slow=True, fallback=False, threaded=True, headline=True),
    laplace_case(100_000, "OpenDP", opendp_laplace, package="opendp", slow=True, headline=True),
    laplace_case(
        1_000_000, "x + rng.laplace", textbook_laplace, floor=True, threaded=True, headline=True
    ),
    large_policy_case(rbl.RobustThompson, "equal draws", DRAWS, threaded=True, headline=True),
    large_policy_case(rbl.RobustThompson, "a draw per pull", None, slow=True, fallback=False),
    large_policy_case(rbl.RobustElimination, "2,048 draws a batch", DRAWS),
    policy_case(
        rbl.RobustThompson,
        "50 arms, d=5, T=10,000",
        partial(workloads.linear_bandit, 50, 5),
        10_000,
        "plain linear Thompson",
        LinearThompson,
        batches=12,
        floor=True,
        headline=True,
    ),
    one_hot_case(rbl.RobustThompson),
    one_hot_case(rbl.RobustElimination),
    Case(
        "leading_eigenpair",
        "covariance of order 500",
        "scipy.linalg.eigh",
        lambda: np.cov(workloads.clustered(5000, 500), rowvar=False),
        lambda C, backend: partial(rbl.leading_eigenpair, C, backend=backend),
        lambda C: partial(eigh, C, subset_by_index=[499, 499]),
    ),
]
