"""Adversaries that replace a share of the rewards or reports."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbl import checks
from rbl.simulation._environments import Environment
from rbl.simulation._types import Floats, Integers


@dataclass(frozen=True, eq=False, repr=False)
class Interception:
    """The honest values that an attack is about to replace, and what the attacker knows.

    Attributes
    ----------
    arms : ndarray of int, shape (m,)
        The row number of the arm behind each value.
    values : ndarray, shape (m,)
        The honest rewards or reports.
    deviations : ndarray, shape (m,)
        The standard deviation of each value, with any privacy noise that it carries.
    environment : Environment
        The truth, including every arm's mean.
    rng : numpy.random.Generator
        Draw from it to keep the run reproducible.
    extremes : (float, float)
        The lowest and the highest value that raise no suspicion: the environment's `bounds`. After
        privatizing they are randomized response's two outputs, or the Laplace mechanism's bounds.
    """

    arms: Integers
    values: Floats
    deviations: Floats
    environment: Environment
    rng: np.random.Generator
    extremes: tuple[float, float] = (-math.inf, math.inf)

    def __repr__(self) -> str:
        return f"Interception({len(self.values)} values)"


@dataclass(frozen=True)
class Attack:
    """Replace each value with probability `contamination`, or every value of the false sources.

    Parameters
    ----------
    kind : {"huge", "flip", "stealth", "bury", "bury_only", "promote"} or callable
        "huge" sends -1000 for the top three arms and +1000 for the others, times ten for each
        power of ten in the environment's `bounds`. "flip" multiplies by -10. "stealth" sends the
        arm's mean, less 2.5 standard deviations of an honest value for the top three arms and
        plus 2.5 for the others. Among two or three arms, the worst is not a top arm.
        The rest send only possible values, the lowest or the highest. "bury" sends the lowest for
        the top arms and the highest for the others, and "bury_only" is honest about the others.
        "promote" sends the highest for the median arm and the lowest for the others.
        A callable takes an `Interception` and returns one value, or one for each honest value.
    contamination : float
        From 0 to 1. Where reports have sources, it is the false sources' share of the traffic.
    stage : {"after", "before"}
        "after" replaces reports, after privatizing; with ``clients="per_arm"`` each is an arm's
        whole batch. "before" replaces single rewards, which the client then handles as usual.
    start : int
        The first batch attacked, counted from 0. Until then the liars are sleepers, and honest.
    rate : float
        The share of its chances that a liar takes, from 0 to 1.

    Examples
    --------
    >>> Attack("bury", 0.1, start=7)
    Attack(kind='bury', contamination=0.1, stage='after', start=7, rate=1.0)
    >>> silence = Attack(lambda seen: np.nan, 0.05)
    """

    kind: str | Callable[[Interception], ArrayLike]
    contamination: float = 0.1
    _: KW_ONLY
    stage: str = "after"
    start: int = 0
    rate: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.kind):
            checks.choice("kind", self.kind, _FORGERS)
        for name in ("contamination", "rate"):
            share = checks.number(name, getattr(self, name), at_least=0, at_most=1)
            object.__setattr__(self, name, share)
        object.__setattr__(self, "start", checks.integer("start", self.start))
        checks.choice("stage", self.stage, ("after", "before"))


def forge(attack: Attack, seen: Interception) -> Floats:
    """Return the values that `attack` sends in place of the honest ones."""
    forger = attack.kind if callable(attack.kind) else _FORGERS[attack.kind]
    result = forger(seen)
    if result is None:
        raise TypeError("the attack must return the false values, got None")
    single = np.isscalar(result) or getattr(result, "shape", None) == ()
    values = checks.array("the attack's result", [result] if single else result, ndim=1)
    if not single and values.shape != seen.values.shape:
        raise ValueError(f"the attack returned shape {values.shape} for {len(seen.values)} values")
    return values


def _push(seen: Interception) -> Floats:
    """Return -1 for the values of the top arms and +1 for the others."""
    means = seen.environment.means
    signs = np.ones(len(means))
    signs[np.argsort(-means, kind="stable")[: min(3, max(1, len(means) - 1))]] = -1
    return signs[seen.arms]


def _huge(seen: Interception) -> Floats:
    size = max(1.0, *map(abs, seen.environment.bounds))
    return 1000 * 10.0 ** math.floor(math.log10(size)) * _push(seen)


def _flip(seen: Interception) -> Floats:
    return -10 * seen.values


def _stealth(seen: Interception) -> Floats:
    return seen.environment.means[seen.arms] + 2.5 * seen.deviations * _push(seen)


def _bury(seen: Interception) -> Floats:
    return np.where(_push(seen) < 0, *seen.extremes)


def _bury_only(seen: Interception) -> Floats:
    return np.where(_push(seen) < 0, seen.extremes[0], seen.values)


def _promote(seen: Interception) -> Floats:
    ranking = np.argsort(-seen.environment.means, kind="stable")
    return np.where(seen.arms != ranking[len(ranking) // 2], *seen.extremes)


_FORGERS: dict[str, Callable[[Interception], ArrayLike]] = {
    "huge": _huge,
    "flip": _flip,
    "stealth": _stealth,
    "bury": _bury,
    "bury_only": _bury_only,
    "promote": _promote,
}
