"""Turn the stored reports into what they would be, had each source sent fewer.

The cells know the values closely, but not who sent them. The ledger knows who, and the values by
bin. So each bin's cells are given the weight and the mean that the ledger's pieces then have. What
the ledger does not hold came without a source, and stays.
"""

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CODE_BITS
from rbl._evidence.cells import WEIGHT, Cells, grid_for
from rbl._evidence.noise import Noise
from rbl._evidence.sample import Sample
from rbl._evidence.source_ledger import Bins, Ledger, slots_of

_ROUNDING = 1e-9  # of an arm's weight
_MOSTLY = 0.5  # a bin with less of its weight left is no longer shaped like its cells


class Reweighting:
    """A slot is one bin of one arm. Values are held in widths from their bin's edge."""

    def __init__(
        self, sample: Sample, ledger: Ledger, bins: Bins, noise: Noise, backend: str
    ) -> None:
        self._grid, self._backend = grid_for(noise), backend
        self._sample, self._moments, n_cells = sample, ledger.moments, len(sample.values)
        arms = np.append(sample.arms, ledger.arms)
        edges = np.append(bins.edges(sample.values), ledger.edges)
        slots, self.count = slots_of(arms, edges)
        self.of_cells, self.of_pieces = slots[:n_cells], slots[n_cells:]
        slot_arms, self._edges = np.zeros(self.count, dtype=np.int64), np.zeros(self.count)
        slot_arms[slots], self._edges[slots] = arms, edges
        self._arms, self._widths = slot_arms, bins.widths(self._edges)
        self._x = x = (sample.values - edges[:n_cells]) / self._widths[self.of_cells]
        self._low, self._high = np.full((2, self.count), [[np.inf], [-np.inf]])
        np.minimum.at(self._low, self.of_cells, x)
        np.maximum.at(self._high, self.of_cells, x)

        held = np.array([self.cell_sums(sample.weights * x**power) for power in range(3)])
        self._held, self._labelled = held, self._piece_sums(1.0)
        # Cells may straddle bins, so only whole arms say exactly how much has no source.
        spare = sample.totals - np.bincount(ledger.arms, ledger.moments[0], sample.n_arms)
        self.unlabelled = spare * (spare > _ROUNDING * sample.totals)
        rest = held - self._labelled
        rest *= rest[0] > _ROUNDING * held[0]
        found = np.bincount(slot_arms, rest[0], sample.n_arms).astype(float)
        self._unlabelled = rest * ratio(self.unlabelled, found)[slot_arms]

    def cell_sums(self, per_cell: Floats) -> Floats:
        return np.bincount(self.of_cells, per_cell, self.count).astype(float, copy=False)

    def piece_means(self) -> Floats:
        offsets = self._moments[1] / self._moments[0]
        return self._edges[self.of_pieces] + offsets * self._widths[self.of_pieces]

    def piece_deviations(self) -> Floats:
        means, squares = self._moments[1:] / self._moments[0]
        return np.sqrt(np.maximum(squares - means * means, 0)) * self._widths[self.of_pieces]

    def sample(self, factors: Floats) -> Sample:
        """Return the sample with a factor on each piece. Impossible reports stay as they are."""
        if factors.min(initial=1) == 1:
            return self._sample
        slots, values, weights = self._cells(factors)
        old, rest = self._sample.cells, slice(len(self._sample.values), None)
        keys = np.append(self._arms[slots] << CODE_BITS | 1, old.cell_keys[rest])
        values = np.append(values, old.values[rest])
        weights = np.append(weights, old.table[rest, WEIGHT])
        left = weights > _ROUNDING
        cells = Cells.of(keys[left], values[left], weights[left], self._grid, self._backend)
        return Sample.of(cells, self._sample.n_arms, self._backend)

    def _cells(self, factors: Floats) -> tuple[Integers, Floats, Floats]:
        """Return the new cells' slots, values and weights."""
        before = self._labelled + self._unlabelled
        after = self._piece_sums(factors) + self._unlabelled
        held, filled = self._held, self._held[0] > 0
        left = np.where(before[0] > 0, ratio(after[0], before[0]), 1)
        low, high = np.where(filled, [self._low, self._high], 0)
        old, new = ratio(held[1], held[0]), ratio(after[1], after[0])
        mean = np.clip(old + new - ratio(before[1], before[0]), low, high)

        # Cells are drawn towards one end of their slot, which keeps them inside it.
        end, slots = np.where(mean > old, high, low), self.of_cells
        pull = (ratio(mean - old, end - old) * (left < 1))[slots]
        values = self._sample.values + pull * (end[slots] - self._x) * self._widths[slots]
        reshaped = (left < _MOSTLY) & (high > low)
        weights = self._sample.weights * (left * ~reshaped)[slots]

        # Or else they give way to two values with the right mean and variance.
        variance = np.maximum(ratio(after[2], after[0]) - new * new, 0)
        below = np.minimum(np.maximum(np.sqrt(variance), ratio(variance, high - mean)), mean - low)
        above = np.minimum(ratio(variance, below), high - mean)
        upper = ratio(below, below + above)
        pairs = np.tile(np.flatnonzero(reshaped), 2)
        points = np.array([mean - below, mean + above])[:, reshaped].ravel()
        shares = np.array([1 - upper, upper])[:, reshaped].ravel()
        return (
            np.append(slots, pairs),
            np.append(values, self._edges[pairs] + points * self._widths[pairs]),
            np.append(weights, shares * (left * held[0])[pairs]),
        )

    def _piece_sums(self, factors: Floats | float) -> Floats:
        sums = [np.bincount(self.of_pieces, factors * row, self.count) for row in self._moments]
        return np.array(sums, dtype=float)


def ratio(above: Floats, below: Floats) -> Floats:
    """Divide, with zero where `below` is zero."""
    return np.divide(above, below, out=np.zeros(len(below)), where=below != 0)
