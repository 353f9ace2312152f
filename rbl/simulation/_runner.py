"""Play one policy against one environment, and keep the score."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from rbl import Policy, checks
from rbl.simulation._attacks import Attack
from rbl.simulation._clients import Clients, Part
from rbl.simulation._crowd import Crowd
from rbl.simulation._environments import Environment
from rbl.simulation._types import Floats, Integers

LABELS = ("given", "withheld", "liars_known")


class AskTell(Protocol):
    """The least that a policy must offer."""

    @property
    def done(self) -> bool: ...

    def ask(self) -> Any: ...

    def tell(self, arms: Integers, reports: Floats, /) -> object: ...


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The record of one run.

    Attributes
    ----------
    pulls, curve : ndarray, shape (batches + 1,)
        The pulls made and the regret so far, at the start and after each batch.
    active : ndarray of int, shape (batches + 1,)
        The number of arms still in play at those moments.
    counts : ndarray of int, shape (k,)
        The pulls of each arm.
    best_arm : int or None
        The policy's final choice, if it makes one.
    gap : float or None
        How far that arm's true mean is below the highest.
    reports : int
        The reports that the clients sent.
    corrupted : int
        The values that the attack replaced: reports, or rewards if its stage is "before".
    removed : int
        The reports that the policy had set aside at the end.
    seconds : float
        The time spent in the policy's `ask` and `tell`.
    liars : tuple
        The labels of the false sources.
    sources : object or None
        What the policy's ``sources()`` returned at the end, if it has one and was given labels.
    """

    pulls: Integers
    curve: Floats
    active: Integers
    counts: Integers
    best_arm: int | None
    gap: float | None
    reports: int
    corrupted: int
    removed: int
    seconds: float
    liars: tuple[int | str, ...] = ()
    sources: Any = None

    @property
    def regret(self) -> float:
        """The sum over all pulls of the highest true mean less the pulled arm's."""
        return float(self.curve[-1])

    def __repr__(self) -> str:
        return f"Run(regret={self.regret:.6g}, best_arm={self.best_arm}, removed={self.removed})"


def run(
    policy: AskTell,
    environment: Environment,
    *,
    attack: Attack | None = None,
    sources: Crowd | None = None,
    labels: str = "given",
    rng: Any = None,
) -> Run:
    """Play a new policy until it is done.

    Parameters
    ----------
    policy : object
        Anything with `done`, ``ask()`` returning `arms` and `counts`, and ``tell(arms, reports)``.
        A large batch is told in several parts. If the policy has `privacy` and `clients`, the
        simulated clients follow them; `active`, `best_arm` and `removed` are recorded.
    environment : Environment
    attack : Attack, optional
    sources : Crowd, optional
        The crowd that sends the reports. A `ReplayEnvironment` may have sources of its own instead.
    labels : {"given", "withheld", "liars_known"}
        "given" passes the sources, if there are any, as ``tell(arms, reports, sources=labels)``.
        "withheld" does not. "liars_known" also drops every report of a false source or, without
        sources, every false report, and ends each batch with the policy's ``close_batch()``.
    rng : seed or numpy.random.Generator, optional
        Drives the crowd, the rewards, the privacy noise and the attack.

    Returns
    -------
    Run

    Examples
    --------
    >>> from rbl.simulation import LinearEnvironment, Uniform
    >>> environment = LinearEnvironment(np.eye(2), [1.0, 0.5])
    >>> run(Uniform(environment.arms, 1000), environment, rng=0)
    Run(regret=250, best_arm=0, removed=0)
    """
    return play(policy, environment, attack, sources, labels, checks.generator(rng), None)


def play(
    policy: Any,
    environment: Environment,
    attack: Attack | None,
    sources: Crowd | None,
    labels: str,
    rng: np.random.Generator,
    advance: Callable[[int], None] | None,
) -> Run:
    """Do the work of `run`, calling `advance` with the pulls of each part told."""
    _check_players(policy, environment, attack)
    model, privacy = getattr(policy, "clients", "per_reward"), getattr(policy, "privacy", None)
    clients = Clients(environment, model, privacy, attack, sources, rng)
    if checks.choice("labels", labels, LABELS) == "liars_known":
        if not hasattr(policy, "close_batch"):
            raise TypeError("labels='liars_known' needs a policy with close_batch")
        if clients.per_arm and attack is not None and attack.stage == "before":
            raise ValueError("labels='liars_known' cannot drop single rewards from an arm's mean")
    gaps = environment.means.max() - environment.means
    totals = np.zeros(len(gaps), np.int64)
    pulls, curve, active = [0], [0.0], [len(getattr(policy, "active", gaps))]
    seconds = 0.0
    while not policy.done:
        start = perf_counter()
        batch = policy.ask()
        seconds += perf_counter() - start
        arms, counts = _read_batch(batch, len(gaps))
        pulls.append(pulls[-1] + int(counts.sum()))
        if pulls[-1] > (getattr(policy, "horizon", None) or pulls[-1]):
            raise ValueError("the policy asked for more pulls than its horizon")
        dropped = 0
        for part in clients.answer(arms, counts):
            start = perf_counter()
            dropped += _tell(policy, part, labels)
            seconds += perf_counter() - start
            if advance is not None:
                advance(part.pulls)
        if dropped:
            start = perf_counter()
            policy.close_batch()
            seconds += perf_counter() - start
        np.add.at(totals, arms, counts)
        curve.append(curve[-1] + float((gaps[arms] * counts).sum()))
        active.append(len(getattr(policy, "active", gaps)))

    judged = labels == "given" and clients.labelled and hasattr(policy, "sources")
    choice = getattr(policy, "best_arm", None)
    return Run(
        pulls=np.array(pulls),
        curve=np.array(curve),
        active=np.array(active),
        counts=totals,
        best_arm=None if choice is None else int(choice),
        gap=None if choice is None else float(gaps[choice]),
        reports=clients.reports,
        corrupted=clients.corrupted,
        removed=int(getattr(policy, "removed", 0)),
        seconds=seconds,
        liars=clients.liars,
        sources=policy.sources() if judged else None,
    )


def _tell(policy: Any, part: Part, labels: str) -> int:
    """Tell the policy what it may know, and return the number of reports kept from it."""
    if labels == "liars_known":
        if not part.false.all():
            policy.tell(part.arms[~part.false], part.reports[~part.false])
        return int(part.false.sum())
    if labels == "given" and part.labels is not None:
        policy.tell(part.arms, part.reports, sources=part.labels)
    else:
        policy.tell(part.arms, part.reports)
    return 0


def _check_players(policy: Any, environment: Any, attack: Any) -> None:
    if isinstance(policy, type) or not all(hasattr(policy, n) for n in ("done", "ask", "tell")):
        raise TypeError(f"policy must be an object with done, ask and tell, got {policy!r:.60}")
    if not isinstance(environment, Environment):
        raise TypeError(f"environment must be an Environment, got {type(environment).__name__}")
    if attack is not None and not isinstance(attack, Attack):
        raise TypeError(f"attack must be an Attack, such as Attack('huge'), got {attack!r:.60}")
    if isinstance(policy, Policy) and policy.horizon is None:
        raise ValueError("policy has horizon=None, so its run would never end; give it a horizon")
    if policy.done:
        raise ValueError("policy is already done; make a new one for each run")


def _read_batch(batch: Any, n_arms: int) -> tuple[Integers, Integers]:
    arms, counts = np.asarray(batch.arms), np.asarray(batch.counts)
    if arms.ndim != 1 or arms.shape != counts.shape or not counts.any():
        raise ValueError("a batch must have one count for each of its arms, and at least one pull")
    if arms.dtype.kind not in "iu" or counts.dtype.kind not in "iu" or counts.min() < 0:
        raise ValueError("a batch's arms and counts must be integers, and no count negative")
    if (unknown := arms[(arms < 0) | (arms >= n_arms)]).size:
        raise ValueError(f"the policy asked for arm {unknown[0]}; the environment has {n_arms}")
    return arms[counts > 0].astype(np.int64), counts[counts > 0].astype(np.int64)
