"""Robust arm elimination: the paper's Algorithm 1."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rbl._base import checks
from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence import paper
from rbl._evidence.certified import Certificate, certify
from rbl._evidence.ledger import Ledger
from rbl._policies import archive
from rbl._policies.arguments import Settings
from rbl._policies.policy import Policy

_NOBODY = -1


class RobustElimination(Policy):
    """Batched arm elimination for linear rewards, with false and private reports.

    Each batch pulls a near-optimal design of the active arms, then drops those that trail the
    leader. The last batch plays the leader.

    Parameters
    ----------
    arms : array_like of shape (K, d)
        One row of features per arm; mean rewards are linear in them. A DataFrame's index names
        the arms in `summary()`.
    horizon : int
        The total number of pulls (T).
    batches : int, optional
        The most batches to use (B). The default is about `log(horizon)`.
    contamination : float, default 0.1
        An upper bound on the chance that a report is false (alpha), below 1/4.
    noise_scale : float, optional
        An upper bound on the standard deviation of a clean reward, before privacy noise.
    bounds : (float, float), optional
        The range of a clean reward. Give at least one of `noise_scale`, `bounds` and `privacy`.
    privacy : Laplace or RandomizedResponse, optional
        The mechanism that clients run. The policy only reads it to know the noise.
    clients : {"per_reward", "per_arm"}
        One report per pull (model M1), or one mean per arm and batch (M2).
    estimator : {"filter", "least_squares"}
        "least_squares" is the baseline that is not robust.
    rule : {"adaptive", "certified", "paper"}
        "adaptive" is a measured rule with no guarantee. "certified" keeps the best arm with
        probability `1 - delta`, under the assumptions in `docs/algorithms.md`, and eliminates far
        less. "paper" uses the printed widths, which rarely eliminate under corruption or privacy.
    delta : float, default 0.05
        The failure probability behind the rule and the intervals.
    nu : float, optional
        With `clients="per_arm"`, the least design weight of a pulled arm, before the weights are
        scaled back to sum to one. The default is half of an equal share.
    rng : optional
        Accepted as for `RobustThompson`. Elimination itself draws nothing.
    backend : {"compiled", "numpy"}, optional

    Examples
    --------
    >>> import numpy as np, rbl
    >>> rng = np.random.default_rng(0)
    >>> policy = rbl.RobustElimination(np.eye(3), 10_000, noise_scale=1)
    >>> while not policy.done:
    ...     pulled = policy.ask().assignments(rng)
    ...     reports = rng.normal(np.array([0.0, 1.0, 0.2])[pulled])
    ...     reports[rng.random(len(pulled)) < 0.1] = -1e6
    ...     policy.tell(pulled, reports)
    >>> policy.best_arm, policy.active.tolist()
    (1, [1])
    """

    _SPARE_REPEATS = 2

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int,
        *,
        batches: int | None = None,
        contamination: float = 0.1,
        noise_scale: float | None = None,
        bounds: tuple[float, float] | None = None,
        privacy: Laplace | RandomizedResponse | None = None,
        clients: str = "per_reward",
        estimator: str = "filter",
        rule: str = "adaptive",
        delta: float = 0.05,
        nu: float | None = None,
        rng: Any = None,
        backend: str | None = None,
    ) -> None:
        settings = Settings(
            horizon, batches, contamination, noise_scale, bounds, privacy, clients, estimator,
            delta, backend,
        )  # fmt: skip
        self._rule = checks.choice("rule", rule, ("adaptive", "certified", "paper"))
        self._nu = None if nu is None else checks.number("nu", nu, above=0, at_most=1)
        if nu is not None and clients != "per_arm":
            raise ValueError("nu applies only with clients='per_arm'")
        super().__init__(arms, settings, rng)
        self._beaten_by = np.full(len(self._arms), _NOBODY)
        self._recent = Ledger()  # the open batch alone, kept for the paper's rule

    @property
    def active(self) -> Integers:
        """The row numbers of the arms that are neither eliminated nor retired."""
        return np.flatnonzero((self._beaten_by == _NOBODY) & ~self._retired)

    def retire(self, arms: ArrayLike) -> None:
        super().retire(arms)
        revived = (self._beaten_by != _NOBODY) & self._retired[self._beaten_by]
        self._beaten_by[revived] = _NOBODY
        if revived.any() and self._rule != "paper":
            self._eliminate(np.flatnonzero(revived & ~self._retired))

    def _allocate(self, size: int) -> Integers:
        last = self._closed == len(self._sizes) - 1
        best = self.best_arm if last else None
        arms = self.active if best is None else np.array([best])
        if self._rule == "adaptive" and (verdict := self._adaptive(arms, wary=False)):
            # Arms that survive only on doubt need a few more reports, not a full share.
            counts = self._confirm(size // 2) if verdict[1].any() else 0
            return counts + self._explore(arms[~verdict[1]], size - int(np.sum(counts)), self._nu)
        return self._explore(arms, size, self._nu)

    def _ledgers_for(self, index: int) -> list[Ledger]:
        recent = self._rule == "paper" and index == self._closed
        return [self._ledger, self._recent] if recent else [self._ledger]

    def _learn(self, informed: bool) -> None:
        if informed and len(self.active) > 1:
            self._eliminate(self.active)
        self._recent = Ledger()

    def _eliminate(self, arms: Integers) -> None:
        rules: dict[str, Callable[[Integers], tuple[int, Flags] | None]]
        rules = {"adaptive": self._adaptive, "certified": self._certified, "paper": self._paper}
        if len(arms) and (verdict := rules[self._rule](arms)):
            leader, beaten = verdict
            self._beaten_by[arms[beaten & (arms != leader)]] = leader

    def _adaptive(self, arms: Integers, wary: bool = True) -> tuple[int, Flags] | None:
        fit, active = self._fit(), self.active
        leader = fit.leader(active[~fit.fragile[active]] if wary else arms)
        if leader is None:
            return None
        tests = max(self._features.shape[1], 1) * len(self._sizes)
        z = -ndtri(self._settings.delta / max(tests, 2))
        gaps, errors = fit.behind(leader, arms)
        doubt = fit.doubt[arms] + fit.doubt[leader] if wary else 0
        return leader, fit.known[arms] & (gaps > z * errors + doubt)

    def _certified(self, arms: Integers) -> tuple[int, Flags]:
        certificate, active = self._certificate(), self.active
        leader = int(active[np.argmax(certificate.low[active])])
        return leader, certificate.beaten(leader, arms)

    def _paper(self, arms: Integers) -> tuple[int, Flags] | None:
        reports = self._recent.reports()
        fit = self._fit_of(reports)
        leader = fit.leader(arms)
        if leader is None:
            return None
        d, received = self._features.shape[1], int((reports.counts + reports.rejected).sum())
        epsilon = self.privacy.epsilon if self.privacy else math.inf
        levels = self._settings.contamination, epsilon, self._settings.delta
        if self._per_arm:
            gamma = paper.width_per_arm(d, received, int(reports.pulls.min()), *levels)
        else:
            gamma = paper.width_per_reward(d, received, *levels)
        return leader, fit.known[arms] & (fit.behind(leader, arms)[0] > 2 * gamma)

    def _certificate(self) -> Certificate:
        return certify(
            self._features,
            self._ledger.reports(),
            self._noise,
            self._settings.contamination,
            len(self._sizes),
            self._per_arm,
            self._settings.backend,
        )

    def _intervals(self) -> tuple[Floats, Floats, str]:
        if self._rule != "certified":
            return super()._intervals()
        certificate = self._certificate()
        coverage = (
            f"With probability {100 * (1 - self._settings.delta):.6g}% all intervals hold at once, "
            "whatever the false reports are, if contamination, the noise and linearity are as "
            "declared."
        )
        return certificate.low, certificate.high, coverage

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"beaten_by": self._beaten_by} | archive.ledger_arrays("recent", self._recent)
        return {"rule": self._rule, "nu": self._nu}, arrays

    def _restore_own(self, saved: archive.Archive) -> None:
        n_arms = len(self._arms)
        self._beaten_by = saved.array("beaten_by", np.int64, (n_arms,), _NOBODY, n_arms - 1)
        self._recent = saved.ledger("recent", n_arms)
