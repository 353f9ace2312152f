"""Put a policy's parts together, afresh or from a saved file."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbl._base import checks
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Integers
from rbl._evidence.evidence import Evidence
from rbl._policies.alerts import Alerts, Situation
from rbl._policies.allocator import Allocator, Course
from rbl._policies.arm_set import ArmSet
from rbl._policies.batch_book import BatchBook
from rbl._policies.floors import Floors
from rbl._policies.schedule import MOST_PULLS, Schedule, batch_sizes
from rbl._policies.settings import Settings


@dataclass
class Parts:
    settings: Settings
    allocator: Allocator
    arms: ArmSet
    floors: Floors
    schedule: Schedule
    book: BatchBook
    evidence: Evidence
    alerts: Alerts
    rng: np.random.Generator

    @classmethod
    def start(
        cls, settings: Settings, allocator: Allocator, given: Any, min_share: Any, seed: Any
    ) -> Self:
        arms = ArmSet.of(given, allocator.linear, settings.backend)
        floors = Floors.of(min_share, arms.names)
        # A stream of its own, so that a saved run does not depend on who else uses `seed`.
        rng = np.random.default_rng(checks.generator(seed).integers(2**63, size=4))
        evidence = settings.evidence(arms.features, allocator.linear, _seed_of(rng))
        ends = np.zeros(0, dtype=np.int64)
        if settings.horizon:
            repeats = math.ceil(settings.votes(arms.features.rank)) + allocator.spare_repeats
            ends = batch_sizes(settings.horizon, settings.batches, arms.features.rank, repeats)
        book = BatchBook.blank(evidence.clients, len(ends), len(arms))
        schedule, alerts = Schedule(ends.cumsum()), Alerts(set())
        return cls(settings, allocator, arms, floors, schedule, book, evidence, alerts, rng)

    @classmethod
    def restore(cls, settings: Settings, allocator: Allocator, saved: Archive) -> Self:
        arms, rng = ArmSet.restore(saved), np.random.default_rng(0)
        rng.bit_generator.state = saved.header["rng"]
        floors = Floors.restore(saved.header["min_share"], arms.names)
        # The plan is read, not derived, so that a later release continues the same run.
        schedule = Schedule(saved.array("ends", np.int64, (None,), 1))
        evidence = settings.evidence(arms.features, allocator.linear, _seed_of(rng))
        book = BatchBook.blank(evidence.clients, len(schedule.ends), len(arms))
        book.restore(saved, arms.names)
        evidence.restore(saved, book.reports)
        allocator.restore(saved, len(arms))
        alerts = Alerts(set(map(str, saved.header["warned"])))
        parts = cls(settings, allocator, arms, floors, schedule, book, evidence, alerts, rng)
        if (
            schedule.horizon != settings.horizon
            or np.any(np.diff(schedule.ends) <= 0)
            or book.spent > (settings.horizon or MOST_PULLS)
            or len(parts.active) == 0
        ):
            raise ValueError("its parts contradict one another")
        return parts

    def state(self) -> tuple[dict[str, Any], Members]:
        header = {
            "arguments": self.settings.state() | self.allocator.arguments,
            "min_share": self.floors.state(),
            "rng": self.rng.bit_generator.state,
            "warned": sorted(self.alerts.given),
        }
        members = self.arms.state() | self.book.state() | self.evidence.state()
        members |= {"ends": self.schedule.ends} | self.allocator.state(len(self.arms))
        return header | self.arms.header() | self.book.header(), members

    @property
    def active(self) -> Integers:
        return self.allocator.active(~self.arms.retired)

    @property
    def done(self) -> bool:
        return self.book.spent == self.settings.horizon and self.book.closed == self.book.issued

    def course(self) -> Course:
        book, arms = self.book, self.arms
        return Course(
            ~arms.retired,
            self.schedule.batches(book.issued, book.spent),
            len(self.schedule.ends),
            len(arms) > arms.original,
            book.unasked,
            int(book.reports.sum()),
        )

    def situation(self) -> Situation:
        fit, judgement = self.evidence.fit(), self.evidence.judgement()
        problem = judgement.verdict.problem if judgement else ""
        return Situation(fit, self.book, self.arms.names, self.active, self.done, problem)

    def add_arms(self, given: Any, new_features: Any) -> None:
        linear = self.allocator.linear
        arms = self.arms.adding(given, new_features, linear, self.settings.backend)
        self.floors.require_room(int(np.sum(~arms.retired)))
        self.book.add_arms(len(arms) - len(self.arms))
        self.evidence.remodel(self.settings.model(arms.features, linear, _seed_of(self.rng)))
        self.arms = arms


def _seed_of(rng: np.random.Generator) -> int:
    """Return a number that is fixed for the life of the stream."""
    return int(rng.bit_generator.state["state"]["inc"])
