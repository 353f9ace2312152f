"""What the two stages of the block filter share: the rows that are left, and cuts of them."""

from dataclasses import dataclass, field

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._fallback.mean.tail_tests import centred, median, trim


@dataclass
class Remover:
    """The rows that a filter still holds, and a record of how the others went."""

    kept: Flags
    budget: int
    refused: int = 0
    limit: float = float(np.finfo(float).max)
    directions: list[Floats] = field(default_factory=list)
    bounds: list[list[float]] = field(default_factory=list)

    @property
    def room(self) -> int:
        return self.budget - int((~self.kept).sum())

    def remove(
        self, index: Integers, flags: Flags, values: Floats, direction: Floats | None
    ) -> None:
        """Remove the flagged ones of the rows `index`, by projection or else by length."""
        self.kept[index[flags]] = False
        above, below = (flags & side for side in (values > median(values), values < median(values)))
        low = (values[~flags].min() + values[below].max(initial=-np.inf)) / 2
        high = (values[~flags].max() + values[above].min(initial=np.inf)) / 2
        if direction is None:
            self.limit = min(self.limit, high)
        else:
            self.directions.append(direction)
            self.bounds.append([low, high])


def trim_top(values: Floats, d: int, scale: float, top: float, variance: float) -> Flags:
    """Cut the projection on the top eigenvector back to about `variance`."""
    # The nearer the top eigenvalue is to the edge, the more of it is noise that must stay.
    bulk = variance * edge(len(values), d)
    return trim(centred(values), scale, variance + 0.5 * (bulk - variance) * (bulk / top) ** 2)


def edge(n: int, d: int) -> float:
    """Bound the top eigenvalue of the sample covariance of n standard normal rows."""
    return (1 + (d**0.5 + 1) / n**0.5) ** 2
