"""The first stage of the block filter: remove groups of rows that do not fit the rest."""

import math

import numpy as np

from rbl._base.arrays import Flags, Floats
from rbl._fallback.mean.column_scales import Scales, measure
from rbl._fallback.mean.group_tests import FAINT, Verdict, judge_group
from rbl._fallback.mean.inlier_moments import narrowed
from rbl._fallback.mean.skew_search import climb_skewness, whitener
from rbl._fallback.mean.tail_removal import Remover, edge, trim_top
from rbl._fallback.mean.tail_tests import (
    MAD_TO_SD,
    centred,
    length_scale,
    median,
    misfits,
    robust_scale,
    too_long,
)

FEWEST_ROWS, SPIKE, FLAT, WIDE_COLUMN, SHORTEN = 8, 1.2, 1.1, 1.85, 5
COARSE, STEEP, ISOLATED, LONG, CLUSTER = 1.5, 2, 0.25, 1, 32


class ShapeFilter:
    """The rounds of the search. Each method that tries something returns whether rows went."""

    def __init__(
        self, halves: Floats, scales: Scales, remover: Remover, contamination: float, plausible: int
    ) -> None:
        n, self.d = halves.shape
        self.halves, self.scales, self.remover, self.wide = halves, scales, remover, self.d > n
        self.contamination, self.plausible = contamination, plausible
        standard = (halves[remover.kept] - scales.centres) / scales.units
        standard = narrowed(standard) if self.wide else standard
        self.offset: Floats = np.zeros(self.d)  # of the last group that was judged
        self.table = np.zeros((n, standard.shape[1]))
        self.table[remover.kept] = standard

    def run(self, measured: Flags, sampled: Flags) -> None:
        """Remove groups until none is found. The two samples measure columns and guide it."""
        remover, units, found = self.remover, self.scales.units, True
        while found:
            kept, remover.refused = remover.kept, 0
            if not self.wide and self.scales.ties.any() and (measured & ~kept).any():
                measured = measured & kept
                self.scales = measure(self.halves[kept], measured[kept], 0)
            self.steps, self.spreads = self.scales.steps / units, self.scales.spreads / units
            self.Z, self.sampled, self.index = self.table[kept], sampled[kept], np.flatnonzero(kept)
            self.suspicion = 0.0
            found = self._distant() or self._projected() or self._second_look()

    def _distant(self) -> bool:
        lengths = np.linalg.norm(self.Z, axis=1)
        step = self._step(None)
        flags = too_long(lengths, self.d, step)
        if self._nearby_cluster(lengths, flags):
            return True
        if not self._remove_foreign(lengths, [flags], None):
            return False
        # The rest of a distant group may be too few to show in the sample.
        long_from = median(lengths) + LONG * length_scale(lengths, self.d, step)
        long_rows = lengths[~flags] > long_from
        if not self.sampled[~flags].all() and long_rows.sum() >= FEWEST_ROWS:
            direction = self.Z.mean(axis=0) - self.Z[~flags].mean(axis=0)
            self.Z, self.index = self.Z[~flags][long_rows], self.index[~flags][long_rows]
            values = self.Z @ direction
            deviations = centred(values)
            sides = misfits(deviations, robust_scale(deviations), self._step(direction), 1)
            self._remove_foreign(values, sides, direction)
        return True

    def _nearby_cluster(self, lengths: Floats, flags: Flags) -> bool:
        """Try the long rows' own direction, if their mean is about as far out as the rest reach."""
        if self.wide or flags.sum() < CLUSTER:
            return False
        if self._verdict(self.Z, lengths, None, flags, flags) == Verdict.GENUINE:
            return False
        direction, longest = self.offset, lengths[~flags].max()
        if not longest / 2 <= np.linalg.norm(direction) <= 2 * longest:
            return False
        values = self.Z @ direction
        high = misfits(centred(values), robust_scale(centred(values)), self._step(direction), 1)[0]
        return self._remove_foreign(values, [high], direction)

    def _projected(self) -> bool:
        Z, n, m = self.Z, len(self.Z), int(self.sampled.sum())
        self.weights = np.ones(Z.shape[1])
        if not self.wide:  # the rows that went no longer set the columns' units
            self.weights /= np.maximum(Z.std(axis=0), self.steps).clip(FAINT)
        framed = (Z - Z.mean(axis=0)) * self.weights
        covariance, rows = framed.T @ framed / n, framed[self.sampled]
        values, vectors = np.linalg.eigh(covariance)
        top, vector, trace = values[-1], vectors[:, -1], covariance.trace()
        if trace <= FAINT**2 or m < 2:
            return False
        scores = rows @ vector * (1 - (rows**2).sum(axis=1) / ((n - 1) * top)).clip(0)
        if self._along(vector, scores):
            return True
        if not self.wide and (self._lone_spike(values, vector, scores) or self._wide_columns(rows)):
            return True
        if Z.shape[1] == 1 or m < FEWEST_ROWS:
            return False
        W = whitener(covariance, trace / n)
        if self._skewed(rows, W):
            return True
        flat = top * self.d <= STEEP * trace * edge(n, self.d)
        if flat or ((rows @ W.T) ** 2).sum() / m <= COARSE * m**0.5:
            return False
        return self._skewed(rows, whitener(covariance, trace / (COARSE * m**0.5)))

    def _lone_spike(self, spectrum: Floats, vector: Floats, scores: Floats) -> bool:
        """Trim the top direction if it stands out of a flat spectrum by its tail alone."""
        if self.d < 4:
            return False
        direction, top, rest = vector * self.weights, spectrum[-1], spectrum[:-1].mean()
        body = max(robust_scale(centred(scores)), self._step(direction)) ** 2
        bulk = rest * edge(len(self.Z), self.d)
        if body <= rest or top <= SPIKE * max(bulk, body) or spectrum[-2] > FLAT * bulk:
            return False
        values = self.Z @ direction
        flags = trim_top(values, self.d, robust_scale(centred(values)), top, rest)
        if flags.sum() > self.remover.room:
            return False
        if self._verdict(self.Z, values, direction, flags, flags) != Verdict.ONLY_MISFIT:
            return False
        self.remover.remove(self.index, flags, values, direction)
        return True

    def _wide_columns(self, rows: Floats) -> bool:
        """Try the columns whose standard deviation is large for their median deviation."""
        widths = np.maximum(self.spreads, self.steps).clip(FAINT)
        # Of many short columns, some have a small median deviation by chance.
        least = MAD_TO_SD * self.spreads * self.weights * (20 * self.d) ** (3 / len(self.Z))
        return any(
            self._along(np.eye(1, self.d, j)[0], rows[:, j], least_scale=least[j])
            for j in np.flatnonzero(self.Z.std(axis=0) > WIDE_COLUMN * widths).tolist()
        )

    def _skewed(self, rows: Floats, W: Floats) -> bool:
        white = rows @ W.T
        lengths = np.linalg.norm(white, axis=1)
        if len(rows) >= 3 * self.d + 20:  # with fewer, all rows are about as long
            step = max(np.abs(W * self.weights * self.steps).max(), FAINT)
            longest = white[lengths.argmax()]
            if too_long(lengths, self.d, step).any() and self._along(longest @ W, white @ longest):
                return True
        isolated = max(2, ISOLATED * self.contamination * len(rows))
        ends = climb_skewness(white, len(self.Z), math.hypot(median(lengths), SHORTEN))
        return any(self._along(end @ W, scores, isolated) for end, scores in ends)

    def _second_look(self) -> bool:
        """Try Fisher's discriminant between the rest and the group that stayed and pulls most."""
        if not self.suspicion or self.sampled.sum() < 3 * self.d + 20:
            return False
        framed = (self.Z - self.Z.mean(axis=0)) * self.weights
        covariance = framed.T @ framed / len(framed)
        W = whitener(covariance, covariance.trace() / len(framed))
        direction = W.T @ (W @ (self.suspect * self.weights))
        return self._along(direction, framed[self.sampled] @ direction, FEWEST_ROWS)

    def _along(
        self, framed: Floats, scores: Floats, isolated: float = 1, least_scale: float = 0
    ) -> bool:
        """Try a direction in the frame of `weights`, given the sample's scores on it."""
        direction, n = framed * self.weights, len(self.Z)

        def sides(values: Floats, isolated: float) -> list[Flags]:
            scale = max(robust_scale(centred(values)), least_scale)
            return misfits(centred(values), scale, self._step(direction), isolated)

        high, low = found = sides(scores, isolated)
        if isolated > 1:  # a climb: leaving a row out pushes its score back
            low[:] = False
        if len(scores) == n:
            return self._remove_foreign(scores + self.Z.mean(axis=0) @ direction, found, direction)
        sample = self.Z[self.sampled]
        if all(
            self._verdict(sample, scores, direction, one, high | low) == Verdict.GENUINE
            for one in sorted(found, key=lambda side: -side.sum())
        ):
            return False
        values = self.Z @ direction
        found = sides(values, isolated * n / len(scores) if isolated > 1 else 1)
        return self._remove_foreign(values, found, direction)

    def _remove_foreign(self, values: Floats, sides: list[Flags], direction: Floats | None) -> bool:
        for flags in sorted(sides, key=lambda side: -side.sum()):
            verdict = self._verdict(self.Z, values, direction, flags, np.logical_or.reduce(sides))
            if verdict == Verdict.GENUINE:
                continue
            count = int(flags.sum())
            # A far group takes no clean rows along, so it is all corrupt or it is a population.
            if count <= min(self.remover.room, self.plausible if verdict == Verdict.FAR else count):
                self.remover.remove(self.index, flags, values, direction)
                return True
            self.remover.refused = max(self.remover.refused, count)
        return False

    def _verdict(
        self, Z: Floats, values: Floats, direction: Floats | None, group: Flags, whole: Flags
    ) -> Verdict:
        if not group.any() or whole.all():
            return Verdict.GENUINE
        if self.wide:
            return Verdict.ONLY_MISFIT
        verdict, self.offset, distance = judge_group(
            Z, centred(values), self._step(direction), group, whole, self.steps, self.scales.ties
        )
        fits = group.sum() >= FEWEST_ROWS and group.mean() * len(self.Z) <= self.remover.room
        if verdict == Verdict.GENUINE and fits and group.mean() * distance > self.suspicion:
            self.suspect, self.suspicion = self.offset, group.mean() * distance
        return verdict

    def _step(self, direction: Floats | None) -> float:
        """Return the spacing that discrete columns give to a projection, or else to lengths."""
        if direction is None:
            return max(self.steps.max(), FAINT)
        length = float(np.linalg.norm(direction))
        if self.wide:  # a direction is taken to mix all columns
            return length * max(float((self.steps**2).mean()) ** 0.5, FAINT)
        return max(math.hypot(*direction * self.steps), FAINT * length)
