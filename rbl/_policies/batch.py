"""A batch of pulls."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """The pulls that a policy asks for next.

    Attributes
    ----------
    index : int
        The batch's number, from 0. Pass it to `tell` with late reports.
    arms : ndarray of int
        Distinct row numbers of the policy's arms, ascending.
    counts : ndarray of int
        How often to pull each, at least once.
    names : tuple
        The name of each: from the index of the DataFrame of arms, or else its row number.
    """

    index: int
    arms: Integers
    counts: Integers
    names: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        for name in ("arms", "counts"):
            own = np.array(getattr(self, name), dtype=np.int64)
            object.__setattr__(self, name, arrays.frozen(own))
        if not self.names:
            object.__setattr__(self, "names", tuple(self.arms.tolist()))

    @property
    def probabilities(self) -> Floats:
        """The share of each of `arms`, to draw them by when the traffic is not known ahead.

        Examples
        --------
        >>> import rbl
        >>> rbl.Batch(0, [3, 7], [1, 3]).probabilities.tolist()
        [0.25, 0.75]
        """
        return self.counts / self.counts.sum()

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.index, self.arms, self.counts, self.names)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Batch)
            and self.index == other.index
            and np.array_equal(self.arms, other.arms)
            and np.array_equal(self.counts, other.counts)
        )

    def __repr__(self) -> str:
        return f"Batch(index={self.index}, {self.counts.sum():,} pulls of {len(self.arms)} arms)"

    def assignments(self, rng: Any = None) -> Integers:
        """Return one arm per pull, in random order, so that drift over time favours none.

        Examples
        --------
        >>> import rbl
        >>> rbl.Batch(0, [3, 7], [1, 2]).assignments(rng=0).tolist()
        [7, 3, 7]
        """
        generator = checks.generator(rng)
        resources.require_memory("the list of assignments", 8 * int(self.counts.sum()))
        pulls = np.repeat(self.arms, self.counts)
        generator.shuffle(pulls)
        return pulls
