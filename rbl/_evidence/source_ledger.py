"""Who sent what: a summary whose size grows with the (source, arm) pairs seen, not the reports.

A pair's reports are kept as a few pieces, one for each coarse bin of values that they fall in. So a
gross value spoils only its own piece, and a source's weight can be applied to the stored cells.
"""

import json
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.source_labels import Labels, as_labels, read_labels
from rbl._evidence.noise import LARGEST_REPORT, Noise
from rbl._evidence.report_store import Reports

_BITS = 10  # far from zero, a bin holds the values that agree in so many leading bits
_GRAIN = 2.0**-30  # of a bin. Sums of its multiples are exact, so order leaves no trace
_FORGOTTEN = 1e-6  # the weight below which a piece or a source goes


@dataclass(frozen=True)
class Bins:
    """Bins of one to two standard deviations, which also end at the walls."""

    width: float
    walls: tuple[float, float] | None

    @classmethod
    def of(cls, noise: Noise) -> Self:
        width = 2.0 ** math.floor(math.log2(2 * noise.single_deviation))
        return cls(width, noise.tails[:2] if noise.tails else None)

    def widths(self, values: Floats) -> Floats:
        if np.abs(values).max(initial=0) < self.width * 2**_BITS:
            return np.broadcast_to(self.width, len(values))
        return np.maximum(np.ldexp(1.0 * (values != 0), np.frexp(values)[1] - _BITS), self.width)

    def edges(self, values: Floats) -> Floats:
        """Return the value that names each value's bin."""
        widths = self.widths(values)
        edges = np.floor(values / widths) * widths + 0.0
        if self.walls:
            low, high = self.walls
            edges = np.where(values < low, low - self.width, np.maximum(edges, low))
            edges[values > high] = high
        return edges


@dataclass(frozen=True)
class Ledger:
    """The sources, and the pieces. Once `joined`, these are in order of source, arm and bin."""

    names: Labels  # ascending
    reports: Integers  # that each source has sent
    rejected: Floats  # its impossible reports, as they have faded
    presence: Floats  # the weight that fading has left to its latest report
    sources: Integers
    arms: Integers
    edges: Floats
    moments: Floats  # three rows: the sums of 1, x and x^2, with x in widths from the edge

    @classmethod
    def of(
        cls, senders: tuple[Labels, Integers], told: Reports, possible: Flags, bins: Bins
    ) -> Self:
        """Return a piece for each possible report, sharing no memory with the arguments."""
        (names, sources), (arms, values, counts, _) = senders, told
        counts = np.ones(len(values)) if counts is None else counts
        reports = np.bincount(sources, counts, len(names)).astype(np.int64)
        rejected = np.bincount(sources[~possible], counts[~possible], len(names)).astype(float)
        values, counts = values[possible], counts[possible]
        edges = bins.edges(values)
        x = (values - edges) / bins.widths(edges)
        moments = np.array([counts, *(counts * _GRAIN * np.rint(y / _GRAIN) for y in (x, x * x))])
        roster = names, reports, rejected, (reports > 0).astype(float)
        return cls(*roster, sources[possible], arms[possible], edges, moments)

    @classmethod
    def joined(cls, ledgers: list[Self]) -> Self:
        names, places = ledgers[0].names, np.arange(len(ledgers[0].names))
        if len(ledgers) > 1:
            every = np.concatenate([ledger.names for ledger in ledgers])
            names, places = read_labels(every, len(every))
        reports, rejected, presence, arms, edges, moments = (
            np.concatenate([getattr(ledger, field) for ledger in ledgers], axis=-1)
            for field in ("reports", "rejected", "presence", "arms", "edges", "moments")
        )
        latest = np.zeros(len(names))
        np.maximum.at(latest, places, presence)
        firsts = np.cumsum([0, *(len(ledger.names) for ledger in ledgers[:-1])])
        sources = places[
            np.concatenate([f + of.sources for f, of in zip(firsts, ledgers, strict=True)])
        ]
        slots, count = slots_of(arms, edges)
        order = np.argsort(keys := sources * count + slots, kind="stable")
        opens = np.flatnonzero(np.diff(keys[order], prepend=-1))
        heads = order[opens]
        return cls(
            names,
            np.bincount(places, reports, len(names)).astype(np.int64),
            np.bincount(places, rejected, len(names)).astype(float),
            latest,
            sources[heads],
            arms[heads],
            edges[heads],
            np.array([np.add.reduceat(row[order], opens) for row in moments]),
        )._pruned()

    def faded(self, factor: float, by_arm: Floats | None = None) -> Self:
        """Return the ledger with every weight multiplied, and then each arm's."""
        factors = factor if by_arm is None else factor * by_arm[self.arms]
        rejected, presence = factor * self.rejected, factor * self.presence
        faded = replace(self, rejected=rejected, presence=presence, moments=factors * self.moments)
        return faded._pruned()

    def lowered(self, amount: float, bins: Bins) -> Self:
        """Return the same reports less `amount`. A piece moves whole, and is to be `joined`."""
        counts, sums, squares = self.moments
        widths, x = bins.widths(self.edges), sums / counts
        means = np.clip(self.edges + x * widths - amount, -LARGEST_REPORT, LARGEST_REPORT)
        edges = bins.edges(means)
        spread = np.maximum(squares / counts - x * x, 0)
        x = (means - edges) / bins.widths(edges)
        return replace(
            self, edges=edges, moments=np.array([counts, counts * x, counts * (x * x + spread)])
        )

    def state(self, name: str) -> Members:
        names = self.names
        if names.dtype == object:
            names = np.frombuffer(json.dumps(names.tolist()).encode(), dtype=np.uint8)
        return {
            f"{name}_{'numbers' if names is self.names else 'json'}": names,
            f"{name}_reports": self.reports,
            f"{name}_roster": np.array([self.rejected, self.presence]),
            f"{name}_pairs": np.array([self.sources, self.arms]),
            f"{name}_pieces": np.vstack([self.edges, self.moments]),
        }

    @classmethod
    def restore(cls, saved: Archive, name: str, n_arms: int) -> Self:
        if f"{name}_json" in saved:
            names = as_labels(json.loads(saved.array(f"{name}_json", np.uint8, (None,)).tobytes()))
        else:
            names = saved.array(f"{name}_numbers", np.int64, (None,))
        reports = saved.array(f"{name}_reports", np.int64, (len(names),), 0)
        rejected, presence = saved.array(f"{name}_roster", np.float64, (2, len(names)), 0)
        sources, arms = saved.array(f"{name}_pairs", np.int64, (2, None), 0)
        limit = 2 * LARGEST_REPORT
        pieces = saved.array(f"{name}_pieces", np.float64, (4, len(arms)), -limit, limit)
        steps = np.diff(sources), np.diff(arms)
        if not (
            np.array_equal(read_labels(names, len(names))[1], np.arange(len(names)))
            and np.all((sources < len(names)) & (arms < n_arms) & (pieces[1] > 0))
            and np.all((steps[0] > 0) | ((steps[0] == 0) & (steps[1] >= 0)))
            and np.all((presence > 0) & (presence <= 1))
        ):
            raise ValueError(f"{name}_pieces contradict one another")
        return cls(names, reports, rejected, presence, sources, arms, pieces[0], pieces[1:])

    def _pruned(self) -> Self:
        present = self.presence >= _FORGOTTEN
        left = (self.moments[0] >= _FORGOTTEN) & present[self.sources]
        if left.all() and present.all():
            return self
        return type(self)(
            self.names[present],
            self.reports[present],
            self.rejected[present],
            self.presence[present],
            (np.cumsum(present) - 1)[self.sources[left]],
            self.arms[left],
            self.edges[left],
            self.moments[:, left],
        )


def slots_of(arms: Integers, edges: Floats) -> tuple[Integers, int]:
    """Number the distinct pairs of an arm and a bin in ascending order, and count them."""
    distinct = np.unique(edges)
    keys = arms * len(distinct) + distinct.searchsorted(edges)
    names, slots = read_labels(keys, len(keys))
    return slots, len(names)
