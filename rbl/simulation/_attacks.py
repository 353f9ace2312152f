"""Adversaries that replace a random share of the rewards or reports."""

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
    """

    arms: Integers
    values: Floats
    deviations: Floats
    environment: Environment
    rng: np.random.Generator

    def __repr__(self) -> str:
        return f"Interception({len(self.values)} values)"


@dataclass(frozen=True)
class Attack:
    """Replace each value independently with probability `contamination`.

    Parameters
    ----------
    kind : {"huge", "flip", "stealth"} or callable
        "huge" sends -1000 for the top three arms and +1000 for the others, times ten for each
        power of ten in the environment's `bounds`. "flip" multiplies by -10. "stealth" sends the
        arm's mean, less 2.5 standard deviations of an honest value for the top three arms and
        plus 2.5 for the others. Among two or three arms, the worst is not a top arm.
        A callable takes an `Interception` and returns one value, or one for each honest value.
    contamination : float
        From 0 to 1.
    stage : {"after", "before"}
        "after" replaces reports, after privatizing; with ``clients="per_arm"`` each is an arm's
        whole batch. "before" replaces single rewards, which the client then handles as usual.

    Examples
    --------
    >>> Attack("huge", 0.1)
    Attack(kind='huge', contamination=0.1, stage='after')
    >>> silence = Attack(lambda seen: np.nan, 0.05)
    """

    kind: str | Callable[[Interception], ArrayLike]
    contamination: float = 0.1
    _: KW_ONLY
    stage: str = "after"

    def __post_init__(self) -> None:
        if not callable(self.kind):
            checks.choice("kind", self.kind, _FORGERS)
        share = checks.number("contamination", self.contamination, at_least=0, at_most=1)
        object.__setattr__(self, "contamination", share)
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


_FORGERS: dict[str, Callable[[Interception], ArrayLike]] = {
    "huge": _huge,
    "flip": _flip,
    "stealth": _stealth,
}
