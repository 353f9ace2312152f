"""The least share of each batch that `min_share` reserves for an arm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbl._base import checks
from rbl._base.arrays import Flags, Floats, Integers
from rbl._policies.names import Names

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Floors:
    """`each` holds for every active arm. A `named` arm keeps its share until it is retired."""

    each: float
    named: dict[int, float]

    @classmethod
    def of(cls, min_share: Any, names: Names) -> Self:
        if isinstance(min_share, Mapping) or hasattr(min_share, "iloc"):
            pairs = list(min_share.items())
            rows = names.rows([arm for arm, _ in pairs], "min_share").tolist()
            if len(set(rows)) < len(rows):
                raise ValueError("min_share names one arm twice")
            floors = cls(0.0, dict(zip(rows, (_share(share) for _, share in pairs), strict=True)))
        elif isinstance(min_share, list | tuple | set) or np.ndim(min_share):
            raise TypeError(
                "min_share must be one share for every arm, or a mapping from arms to shares, "
                f"such as {{0: 0.1}}; got {type(min_share).__name__}"
            )
        else:
            floors = cls(0.0 if min_share is None else _share(min_share), {})
        floors.require_room(len(names.labels))
        return floors

    def require_room(self, n_arms: int) -> None:
        if (total := self.each * n_arms + sum(self.named.values())) > 1 + _ROUNDING:
            raise ValueError(
                f"min_share reserves {total:.4g} of each batch over {n_arms:,} arms, "
                "and can reserve at most 1"
            )

    def raised(self, counts: Integers, active: Integers, retired: Flags, turn: int) -> Integers:
        """Return `counts` with each arm at its floor, at the others' cost in proportion."""
        if not (self.each or self.named):
            return counts
        shares, size = np.zeros(len(counts)), int(counts.sum())
        shares[active] = self.each
        shares[list(self.named)] = list(self.named.values())
        shares[retired] = 0
        least = np.ceil(shares * size * (1 - _ROUNDING)).astype(np.int64)
        if least.sum() > size:  # too few pulls to round up: the floors hold on average
            spare = np.maximum(counts / size - shares, 0)
            spare *= max(1 - shares.sum(), 0) / (spare.sum() or 1)
            return _split(shares + spare, size, turn)
        spare = np.maximum(counts - least, 0)
        return least + _split(spare.astype(float), size - int(least.sum()), turn)

    def state(self) -> dict[str, Any]:
        return {"each": self.each, "named": list(self.named.items())}

    @classmethod
    def restore(cls, state: dict[str, Any], names: Names) -> Self:
        return cls(_share(state["each"]), cls.of(dict(state["named"]), names).named)


def _share(value: Any) -> float:
    return checks.number("min_share", value, at_least=0, at_most=1)


def _split(weights: Floats, total: int, turn: int) -> Integers:
    """Split `total` by `weights`, with a rounding that evens out over the turns."""
    ends = np.cumsum(weights)
    offset = (0.5 + turn * 0.6180339887) % 1
    edges = np.minimum(np.floor(ends / (ends[-1] or 1) * total + offset), total).astype(np.int64)
    return np.diff(edges, prepend=0)
