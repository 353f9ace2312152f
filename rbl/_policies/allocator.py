"""What a policy asks of the part that chooses its pulls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.evidence import Evidence
from rbl._policies.batch import Batch


@dataclass(frozen=True)
class Turn:
    """The batch to fill."""

    index: int
    size: int
    last: bool
    rng: np.random.Generator


class Allocator(ABC):
    """The defaults suit an allocator with no state. `offered` flags the arms not retired."""

    spare_repeats = 0  # first-batch pulls per dimension, beyond the votes needed
    needs_open_batch = False  # whether the open batch's reports must also be kept apart
    arguments: dict[str, Any] = {}  # noqa: RUF012  (never changed in place)

    @abstractmethod
    def allocate(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        """Return the next batch as one count per arm."""

    def active(self, offered: Flags) -> Integers:
        return np.flatnonzero(offered)

    def intervals(self, evidence: Evidence) -> tuple[Floats, Floats, str]:
        return evidence.intervals()

    def learn(self, evidence: Evidence, active: Integers, batch: Batch) -> None:  # noqa: B027
        """Act on a batch that is closing with at least one report."""

    def reconsider(self, evidence: Evidence, offered: Flags) -> None:  # noqa: B027
        """Act on a change in the arms on offer."""

    def state(self, n_arms: int) -> Members:
        return {}

    def restore(self, saved: Archive, n_arms: int) -> None:  # noqa: B027
        """Take back the arrays of `state`."""
