"""Keep any source from outweighing the rest by sending more."""

import numpy as np

from rbl._base.arrays import Floats

_LEVERAGE = 3.0  # the largest sources may hold this many times their share of the weight
_HARMLESS = 0.2  # of `contamination`: a share of the weight that any one source may hold


def size_limits(
    sizes: Floats, contamination: float, presence: Floats | None = None, singles: float = 0.0
) -> Floats:
    """Return factors that cut the largest sources down to a common size.

    It is the largest at which no share `contamination` of the sources holds more than three times
    that share of the reports, nor nearly half; and no one source more than three equal shares or,
    if that is more, a fifth of `contamination`.

    A source whose reports have faded counts as `presence` of one, and there are `singles` more
    sources of one report.
    """
    if contamination == 0 or sizes.max(initial=0) == 0:
        return np.ones(len(sizes))
    presence = np.ones(len(sizes)) if presence is None else presence
    full, counts = np.append(sizes / presence, 1), np.append(presence, singles)
    order = np.flatnonzero(full * counts)
    order = order[np.argsort(-full[order])]
    full, counts = full[order], counts[order]
    ranks = np.append(0, np.cumsum(counts))
    after = np.append(np.cumsum((full * counts)[::-1])[::-1], 0)

    def limit(top: float, share: float) -> float:
        # With the limit at each size in turn: the weight of all sources, and of the `top` largest.
        everyone, cut = ranks[:-1] * full + after[:-1], np.minimum(ranks[:-1], top)
        largest = cut * full + np.interp(cut, ranks, after) - np.interp(top, ranks, after)
        room = share * everyone - largest
        first = int(np.argmax(room >= 0))
        ends = [first - 1, first]
        return float(np.interp(0, room[ends], full[ends])) if first else np.inf

    most = min(
        limit(contamination * ranks[-1], min(_LEVERAGE * contamination, (contamination + 0.5) / 2)),
        limit(1, max(_LEVERAGE / ranks[-1], _HARMLESS * contamination)),
    )
    return np.divide(most * presence, sizes, out=np.ones(len(sizes)), where=sizes > most * presence)


def comparable(sizes: Floats, limits: Floats, totals: Floats | float) -> Floats:
    """Return the share of its reports that a source can be judged on.

    A source that is cut down is compared with a fit to `totals` reports, which has its own error.
    """
    return 1 / (1 + sizes * (1 - limits) / totals)
