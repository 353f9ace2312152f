"""The reports received, grouped by arm and by the number of pulls behind each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Floats, Integers


@dataclass(frozen=True)
class Reports:
    """Group g holds `values[starts[g]:starts[g + 1]]`, ascending: means of `pulls[g]` rewards."""

    arms: Integers
    pulls: Integers
    starts: Integers
    values: Floats
    rejected: Integers  # impossible reports, which are counted but not stored

    @property
    def counts(self) -> Integers:
        return np.diff(self.starts)

    def __iter__(self) -> Iterator[tuple[int, int, Floats, int]]:
        for g, (arm, pulls) in enumerate(zip(self.arms.tolist(), self.pulls.tolist(), strict=True)):
            values = self.values[self.starts[g] : self.starts[g + 1]]
            yield arm, pulls, values, int(self.rejected[g])


class ReportStore:
    """Collects reports. What it returns does not depend on the order in which they came."""

    def __init__(self) -> None:
        self._parts: dict[tuple[int, int], list[Floats]] = {}
        self._rejected: dict[tuple[int, int], int] = {}

    def add(self, arm: int, pulls: int, values: Floats, rejected: int) -> None:
        """Take ownership of `values`."""
        key = arm, pulls
        self._parts.setdefault(key, []).append(values)
        self._rejected[key] = self._rejected.get(key, 0) + rejected

    def reports(self) -> Reports:
        keys = sorted(self._parts)
        starts = np.cumsum([0, *(sum(map(len, self._parts[key])) for key in keys)], dtype=np.int64)
        values = np.empty(starts[-1])
        for key, start, end in zip(keys, starts.tolist(), starts[1:].tolist(), strict=False):
            group = np.concatenate(self._parts[key], out=values[start:end])
            group.sort()
            self._parts[key] = [group]
        arms, pulls = np.array(keys, dtype=np.int64).reshape(-1, 2).T
        rejected = np.array([self._rejected[key] for key in keys], dtype=np.int64)
        return Reports(arms, pulls, starts, values, rejected)

    def state(self, name: str) -> Members:
        reports = self.reports()
        groups = np.column_stack([reports.arms, reports.pulls, reports.counts, reports.rejected])
        return {f"{name}_groups": groups, f"{name}_values": reports.values}

    @classmethod
    def restore(cls, saved: Archive, name: str, n_arms: int) -> Self:
        groups = saved.array(f"{name}_groups", np.int64, (None, 4), 0, 2**53)
        values = saved.array(f"{name}_values", np.float64, (groups[:, 2].sum(),), -1e150, 1e150)
        store, start = cls(), 0
        for arm, pulls, count, rejected in groups.tolist():
            if arm >= n_arms or pulls < 1 or count + rejected < 1:
                raise ValueError(f"{name}_groups is out of range")
            store.add(arm, pulls, values[start : start + count], rejected)
            start += count
        return store
