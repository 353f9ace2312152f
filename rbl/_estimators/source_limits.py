"""Keep anyone from outweighing the rest, by sending more or by taking more labels.

The two pull against each other: many small sources beside a few large ones may be a crowd under a
flood, or one attacker's labels beside the crowd. The small ones are taken for the crowd if they
send more than a liar could, or if the large ones are only a handful.
"""

from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats

_LEVERAGE = 3.0  # the largest sources may hold this many times their share of the weight
_HARMLESS = 0.2  # of `contamination`: a share of the weight that any one source may hold
_SPLIT = 1.5  # times `contamination`: the share of the reports that may be one attacker's
_HANDFUL = 10, 40  # sources: as many as the median source has reports, within these ends


class Standing(NamedTuple):
    """What each source counts for, before anything is known of what it said."""

    limits: Floats  # the factor on its reports
    votes: Floats  # how much of a source it is, where sources are counted
    singles: float  # reports without a label
    electorate: float  # all votes, with those of the singles


def standing(
    sizes: Floats, contamination: float, presence: Floats | None = None, singles: float = 0.0
) -> Standing:
    """Give the smallest sources part of a vote, and cut the largest down to a common size.

    That size is the largest at which no share `contamination` of the votes holds more than three
    times that share of the reports, nor nearly half; and no one source more than three equal shares
    or, if that is more, a fifth of `contamination`.

    A source whose reports have faded counts as `presence` of one, and there are `singles` more
    sources of one report.
    """
    ones = np.ones(len(sizes))
    if contamination == 0 or sizes.max(initial=0) == 0:
        return Standing(ones, ones, singles, len(sizes) + singles)
    presence = ones if presence is None else presence
    unfaded = sizes / presence
    full, counts = np.append(unfaded, 1), np.append(presence, singles)
    order = np.flatnonzero(full * counts)
    order = order[np.argsort(-full[order])]
    crowd = _Ranking(full[order], counts[order])

    handful = np.clip(crowd.median, *_HANDFUL)
    most = crowd.limit(1, max(_LEVERAGE / crowd.count, 1 / handful))
    whole = crowd.size_above(_SPLIT * contamination, most)
    crowd = crowd.merged(whole)
    share = min(_LEVERAGE * contamination, (contamination + 0.5) / 2)
    most = min(
        most,
        crowd.limit(contamination * crowd.count, share),
        crowd.limit(1, max(_LEVERAGE / crowd.count, _HARMLESS * contamination)),
    )
    votes = np.where(sizes > 0, np.minimum(unfaded / whole, 1), 1)
    limits = np.divide(most, unfaded, out=ones, where=unfaded > most)
    return Standing(limits, votes, singles, votes.sum() + singles / max(whole, 1))


class _Ranking:
    """There are `counts[i]` sources of size `sizes[i]`, from the largest down."""

    def __init__(self, sizes: Floats, counts: Floats) -> None:
        self._sizes, self._counts = sizes, counts
        self._ranks = np.append(0, np.cumsum(counts))
        self._after = np.append(np.cumsum((sizes * counts)[::-1])[::-1], 0)
        self.count = float(self._ranks[-1])
        self.median = float(sizes[self._ranks[1:].searchsorted(self.count / 2)])

    def limit(self, top: float, share: float) -> float:
        """Return the largest common size at which the `top` largest hold at most `share`."""
        sizes, ranks, after = self._sizes, self._ranks, self._after
        # With the limit at each size in turn: the weight of all sources, and of the `top` largest.
        everyone = ranks[:-1] * sizes + after[:-1]
        largest = np.minimum(ranks[:-1], top) * sizes
        largest += np.maximum(after[:-1] - np.interp(top, ranks, after), 0)
        room = share * everyone - largest
        first = int(np.argmax(room >= 0))
        ends = [first - 1, first]
        return float(np.interp(0, room[ends], sizes[ends])) if first else np.inf

    def size_above(self, share: float, most: float) -> float:
        """Return the size that the smallest sources reach with `share` of the limited reports."""
        sizes = np.minimum(self._sizes, most)[::-1]
        held = np.cumsum(sizes * self._counts[::-1])
        return float(sizes[held.searchsorted(share * held[-1])])

    def merged(self, size: float) -> "_Ranking":
        """Return the ranking in which smaller sources have banded together to that `size`."""
        sizes = np.maximum(self._sizes, size)
        return _Ranking(sizes, self._counts * self._sizes / sizes)


def comparable(sizes: Floats, limits: Floats, totals: Floats | float) -> Floats:
    """Return the share of its reports that a source can be judged on.

    A source that is cut down is compared with a fit to `totals` reports, which has its own error.
    """
    return 1 / (1 + sizes * (1 - limits) / totals)
