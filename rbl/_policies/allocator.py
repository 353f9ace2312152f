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
    pulls: Integers  # of each arm, before this batch
    rng: np.random.Generator


@dataclass(frozen=True)
class Course:
    """How the run has gone, beside what its reports say."""

    offered: Flags  # the arms not retired
    batches: int  # in all, as far as is known
    planned: int  # at the start
    arms_added: bool
    unasked: int  # reports
    reports: int


class Allocator(ABC):
    """The defaults suit an allocator with no state."""

    linear = False  # whether it takes the means to be exactly linear
    spare_repeats = 0  # first-batch pulls per dimension, beyond the votes needed
    learns = False
    arguments: dict[str, Any] = {}  # noqa: RUF012  (never changed in place)

    @abstractmethod
    def allocate(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        """Return the next batch as one count per arm."""

    def active(self, offered: Flags) -> Integers:
        return offered.nonzero()[0]

    def intervals(self, evidence: Evidence, course: Course) -> tuple[Floats, Floats, str]:
        return evidence.intervals(course.batches > 1)

    def uncovered(self, course: Course) -> str:
        """Say why its guarantee is void, if it claims one and it is."""
        return ""

    def learn(self, evidence: Evidence, course: Course, batch: Batch | None) -> None:  # noqa: B027
        """Act on new reports: those of a `batch` that is closing, or ones between batches."""

    def reconsider(self, evidence: Evidence, course: Course) -> None:  # noqa: B027
        """Act on a change in the arms on offer."""

    def state(self, n_arms: int) -> Members:
        return {}

    def restore(self, saved: Archive, n_arms: int) -> None:  # noqa: B027
        """Take back the arrays of `state`."""
