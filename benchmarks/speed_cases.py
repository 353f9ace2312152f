"""What is timed: each case's input, and the calls that compete on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import workloads
from scipy.linalg import eigh

import rbl

RBL, FALLBACK, LIMIT = "rbl", "NumPy fallback", "X.T @ X"


@dataclass(frozen=True)
class Case:
    call: str
    work: str
    peer: str
    data: Callable  # () -> input
    ours: Callable  # (input, backend) -> the call to time
    theirs: Callable  # (input) -> the call to time
    package: str | None = None  # what the peer needs
    fallback: bool = True  # False where the NumPy twin would take many minutes
    slow: tuple = ()  # contenders that take so long that they run once
    others: dict = field(default_factory=dict)

    @property
    def name(self):
        return f"{self.call}: {self.work}"

    def contenders(self):
        makers = {RBL: partial(self.ours, backend="compiled"), self.peer: self.theirs}
        if self.fallback:
            makers[FALLBACK] = partial(self.ours, backend="numpy")
        return makers | self.others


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


def filter_case(function, work, *shape, **options):
    arguments = (1.0,) if function is rbl.spectral_filter else ()
    return Case(
        function.__name__,
        work,
        options.pop("peer", "np.cov"),
        partial(workloads.clustered, *shape),
        lambda X, backend: partial(function, X, *arguments, rng=0, backend=backend),
        options.pop("theirs", lambda X: partial(np.cov, X, rowvar=False)),
        others={LIMIT: lambda X: lambda: X.T @ X},
        **options,
    )


def huber(data):
    from sklearn.linear_model import HuberRegressor

    return partial(HuberRegressor(fit_intercept=False).fit, *data[:2])


def regression_case(attack):
    return Case(
        "robust_regression",
        f"100,000 x 20, 10% {attack}",
        "HuberRegressor",
        partial(workloads.regression, 100_000, attack),
        lambda data, backend: partial(rbl.robust_regression, *data[:2], rng=0, backend=backend),
        huber,
        "sklearn",
    )


def frank_wolfe(arms, tol):
    import accbpg

    columns = np.ascontiguousarray(arms.T)

    def solve():
        np.random.seed(0)  # noqa: NPY002 (its start draws from the global generator)
        start = accbpg.D_opt_KYinit(columns)
        return accbpg.D_opt_FW_away(columns, start, tol, 200_000, verbose=False)

    return solve


def design_case(n, d, tol):
    return Case(
        "optimal_design",
        f"{n:,} x {d}, tol {tol:g}",
        "accbpg",
        partial(workloads.arms, n, d),
        lambda arms, backend: partial(rbl.optimal_design, arms, tol=tol, backend=backend),
        partial(frank_wolfe, tol=tol),
        "accbpg",
        slow=("accbpg", FALLBACK) if n > 10_000 else (),
    )


def opendp_laplace(rewards):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l1_distance(T=float)
    return partial(dp.m.make_laplace(*space, scale=1.0), rewards)


def thompson_peer(shape, most_draws):
    from thompson_peer import ThompsonPeer, batch_sizes

    def make(arms, horizon):
        options = {"noise_scale": 0.3, "prior_scale": arms.shape[1] ** -0.5, "rng": 0}
        return ThompsonPeer(arms, horizon, sizes=sizes, most_draws=most_draws, **options)

    sizes = batch_sizes(workloads.arms(*shape[:2]), shape[2], noise_scale=0.3)
    return workloads.replayable(make, *shape)


def policy_case(policy, peer="bayesianbandits", most_draws=None):
    return Case(
        policy.__name__,
        "1,000 arms, d=20, T=1,000,000" + (", equal draws" if most_draws else ""),
        peer,
        lambda: (1000, 20, 1_000_000),
        lambda shape, backend: workloads.replayable(
            partial(policy, noise_scale=0.3, rng=0, backend=backend), *shape
        ),
        partial(thompson_peer, most_draws=most_draws),
        "bayesianbandits",
    )


CASES = [
    filter_case(
        rbl.spectral_filter,
        "10,000 x 100",
        10_000,
        100,
        peer="literal Algorithm 2",
        slow=("literal Algorithm 2", FALLBACK),
        theirs=lambda X: partial(algorithm_2, X, 1.0),
    ),
    filter_case(rbl.spectral_filter, "100,000 x 100", 100_000, 100, fallback=False),
    filter_case(rbl.robust_mean, "100,000 x 100", 100_000, 100),
    filter_case(rbl.robust_mean, "1,000,000 x 10", 1_000_000, 10),
    filter_case(rbl.robust_mean, "20,000 x 500, distance 22", 20_000, 500, 22),
    filter_case(rbl.robust_mean, "100,000 x 100, ten clusters", 100_000, 100, 10, 10),
    regression_case("set to 50"),
    regression_case("raised by 3"),
    design_case(10_000, 20, 1e-2),
    design_case(10_000, 20, 1e-6),
    design_case(100_000, 50, 1e-2),
    design_case(100_000, 50, 1e-6),
    Case(
        "Laplace.privatize",
        "100,000 values, secure source",
        "OpenDP",
        lambda: np.random.default_rng(0).random(100_000),
        lambda x, backend: partial(rbl.Laplace(1, (0, 1), backend=backend).privatize, x),
        opendp_laplace,
        "opendp",
        slow=("OpenDP",),
    ),
    policy_case(rbl.RobustElimination),
    policy_case(rbl.RobustThompson),
    policy_case(rbl.RobustThompson, most_draws=2048),
    Case(
        "leading_eigenpair",
        "covariance of order 500",
        "scipy.linalg.eigh",
        lambda: np.cov(workloads.clustered(5000, 500), rowvar=False),
        lambda C, backend: partial(rbl.leading_eigenpair, C, backend=backend),
        lambda C: partial(eigh, C, subset_by_index=[499, 499]),
    ),
]
