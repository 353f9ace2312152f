"""Robust arm elimination: the paper's Algorithm 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._base import checks
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.evidence import Evidence
from rbl._policies.allocator import Allocator, Course, Turn
from rbl._policies.batch import Batch
from rbl._policies.exploration import explore
from rbl._policies.parts import Parts
from rbl._policies.policy import Policy
from rbl._policies.rules import RULES, Trial
from rbl._policies.settings import Settings

_NOBODY = -1


class Elimination(Allocator):
    """Explore the arms that `rule` has not dropped."""

    spare_repeats = 2
    learns = True

    def __init__(self, settings: Settings, rule: str, nu: float | None) -> None:
        make = RULES[checks.choice("rule", rule, RULES)]
        nu = None if nu is None else checks.number("nu", nu, above=0, at_most=1)
        if nu is not None and settings.clients != "per_arm":
            raise ValueError("nu applies only with clients='per_arm'")
        self.arguments = {"rule": rule, "nu": nu}
        self.rule = make(settings, nu)
        self.linear = self.rule.linear
        self._beaten_by: dict[int, int] = {}

    def active(self, offered: Flags) -> Integers:
        offered = offered.copy()
        offered[list(self._beaten_by)] = False
        return np.flatnonzero(offered)

    def allocate(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        best = evidence.fit().leader(active) if turn.last else None
        if best is not None:
            return explore(evidence, np.array([best]), turn.size, turn)
        counts = self.rule.confirming(evidence, active, turn)
        size, interest = turn.size - int(counts.sum()), self.rule.interest(evidence, active)
        return counts + explore(evidence, active, size, turn, self.rule.nu, interest)

    def learn(self, evidence: Evidence, course: Course, batch: Batch | None) -> None:
        if self.rule.revises(evidence):
            self._beaten_by = {}
        if len(active := self.active(course.offered)) > 1:
            self._eliminate(Trial(evidence, course, active, active, batch))

    def reconsider(self, evidence: Evidence, course: Course) -> None:
        offered = course.offered
        freed = sorted(arm for arm, winner in self._beaten_by.items() if not offered[winner])
        for arm in freed:
            del self._beaten_by[arm]
        if arms := [arm for arm in freed if offered[arm]]:
            self._eliminate(Trial(evidence, course, self.active(offered), np.array(arms), None))

    def intervals(self, evidence: Evidence, course: Course) -> tuple[Floats, Floats, str]:
        return self.rule.intervals(evidence, course)

    def uncovered(self, course: Course) -> str:
        gap = self.rule.uncovered(course)
        return gap and f"rule={self.arguments['rule']!r} has no guarantee here: {gap}"

    def state(self, n_arms: int) -> Members:
        winners = [self._beaten_by.get(arm, _NOBODY) for arm in range(n_arms)]
        return {"beaten_by": np.array(winners, dtype=np.int64)}

    def restore(self, saved: Archive, n_arms: int) -> None:
        winners = saved.array("beaten_by", np.int64, (n_arms,), _NOBODY, n_arms - 1).tolist()
        self._beaten_by = {arm: winner for arm, winner in enumerate(winners) if winner != _NOBODY}

    def _eliminate(self, trial: Trial) -> None:
        if verdict := self.rule.verdict(trial):
            leader, beaten = verdict
            dropped = trial.arms[beaten & (trial.arms != leader)]
            self._beaten_by |= dict.fromkeys(dropped.tolist(), leader)


class RobustElimination(Policy):
    """Batched arm elimination for linear rewards, with false and private reports.

    Each batch explores the active arms, then drops those that trail the leader. The last batch
    plays the leader.

    Parameters
    ----------
    arms : array_like of shape (K, d)
        One row of features per arm. Learning is quickest if mean rewards are linear in them, which
        only the "certified" and "paper" rules require. A DataFrame's index names the arms.
    horizon : int, optional
        The total number of pulls (T). None runs without end.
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
    estimator : {"filter", "sampled", "least_squares"}
        "sampled" is the paper's Algorithm 2. "least_squares" is the baseline that is not robust.
    rule : {"adaptive", "certified", "paper"}
        "adaptive" is a measured rule with no guarantee. "certified" keeps the best arm with
        probability `1 - delta`, under the assumptions in `docs/algorithms.md`, and eliminates far
        less. "paper" uses the printed widths, which rarely eliminate under corruption or privacy.
    delta : float, default 0.05
        The failure probability behind the rule and the intervals.
    nu : float, optional
        With `clients="per_arm"`, the least design weight of a pulled arm, before the weights are
        scaled back to sum to one. The default is half of an equal share.
    half_life : float, optional
        After this many batches a report has half its weight. By default none is forgotten.
    batch_effects : bool, default False
        Remove the shift that all arms share in a batch, such as a holiday's.
    min_share : float or mapping, optional
        The least share of each batch for every active arm. A mapping, such as
        ``{"control": 0.1}``, gives it to those arms alone, even once they are eliminated.
    rng : optional
        Seeds `estimator="sampled"`. Elimination itself draws nothing.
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

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int | None = None,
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
        half_life: float | None = None,
        batch_effects: bool = False,
        min_share: float | Mapping[Any, float] | None = None,
        rng: Any = None,
        backend: str | None = None,
    ) -> None:
        settings = Settings(
            horizon, batches, contamination, noise_scale, bounds, privacy, clients, estimator,
            delta, half_life, batch_effects, backend,
        )  # fmt: skip
        self._begin(Parts.start(settings, Elimination(settings, rule, nu), arms, min_share, rng))
