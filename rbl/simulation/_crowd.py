"""Who sends the reports: a simulated crowd, or the respondents of a real table."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl import checks
from rbl.simulation._environments import LARGEST_REWARD, Environment
from rbl.simulation._replay import ReplayEnvironment
from rbl.simulation._types import Flags, Floats, Integers

_WIDEST_SIZES = 10  # At this sigma one source already sends nearly everything.


@dataclass(frozen=True)
class Crowd:
    """A crowd of accounts, devices or raters. Each pull goes to one of them at random.

    Each run draws a crowd of its own, labelled from 0. Under an `Attack`, its `contamination` is
    the share of the sources that are false, and their share of the traffic.

    Parameters
    ----------
    count : int
        At least 2.
    sizes : float
        The sources' traffic is lognormal with this sigma.
    levels : float
        The standard deviation of what a source adds to its mean reward on every arm.
    tastes : float
        The standard deviation of what it adds on one arm. A taste is linear in the features, so
        this holds for an arm of root-mean-square length.

    Examples
    --------
    >>> Crowd(200, sizes=1, levels=0.05, tastes=0.03)
    Crowd(count=200, sizes=1.0, levels=0.05, tastes=0.03)
    """

    count: int
    _: KW_ONLY
    sizes: float = 0.0
    levels: float = 0.0
    tastes: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", checks.integer("count", self.count, at_least=2))
        limits = {"sizes": _WIDEST_SIZES, "levels": LARGEST_REWARD, "tastes": LARGEST_REWARD}
        for name, limit in limits.items():
            spread = checks.number(name, getattr(self, name), at_least=0, at_most=limit)
            object.__setattr__(self, name, spread)


class Members:
    """One draw of `Crowd`, of which some, with a share `false_share` of the traffic, lie."""

    def __init__(
        self,
        sources: Crowd,
        environment: Environment,
        false_share: float,
        rng: np.random.Generator,
    ) -> None:
        count, arms = sources.count, environment.arms
        width = arms.shape[1] if sources.tastes else 0
        checks.require_memory(f"a crowd of {count:,} sources", 8 * count * (8 + width))
        self.labels: NDArray[Any] = np.arange(count)
        traffic = rng.lognormal(0, sources.sizes, count)
        self.false: Flags = rng.permutation(count) < _liars(false_share, count)
        for group, share in ((self.false, false_share), (~self.false, 1 - false_share)):
            traffic[group] = share * traffic[group] / traffic[group].sum()
        self._edges = np.cumsum(traffic)[:-1]
        self._environment = environment
        self._alike = not (sources.levels or sources.tastes)
        self._levels = rng.normal(0, sources.levels, count)
        self._tastes = rng.normal(0, sources.tastes, (count, width))
        self._features = _unit_length(arms)[:, :width]

    def draw(self, pulled: Integers, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Return each pull's honest reward, and the position of its source in `labels`."""
        who = self._edges.searchsorted(rng.random(len(pulled)), "right")
        if self._alike:
            return self._environment.draw(pulled, rng), who
        shifts = self._levels[who]
        for taste, feature in zip(self._tastes.T, self._features.T, strict=True):
            shifts += taste[who] * feature[pulled]
        return self._environment.draw_shifted(pulled, shifts, rng), who


class Respondents:
    """A table's own sources, of which some, with about `false_share` of its rows, lie."""

    def __init__(
        self, environment: ReplayEnvironment, false_share: float, rng: np.random.Generator
    ) -> None:
        self.labels: NDArray[Any] = np.array(environment.sources, dtype=object)
        self.draw = environment.draw_with_sources
        order = rng.permutation(len(self.labels))
        rows = environment.source_answers[order]
        # A source lies if that brings the false rows closer to their share.
        self.false: Flags = np.zeros(len(order), dtype=bool)
        wanted = false_share * rows.sum()
        for source, count in zip(order.tolist(), rows.tolist(), strict=True):
            if count < 2 * wanted:
                self.false[source] = True
                wanted -= count
        if false_share and not self.false.any():
            raise ValueError(
                f"no source can lie at contamination={false_share:g}: the smallest has "
                f"{rows.min() / rows.sum():.3g} of the rows"
            )


def gather(
    sources: Crowd | None, environment: Environment, false_share: float, rng: np.random.Generator
) -> Members | Respondents | None:
    """Return the senders of one run, or None if its reports have no sources."""
    if sources is not None and not isinstance(sources, Crowd):
        raise TypeError(f"sources must be a Crowd, such as Crowd(200), got {sources!r:.60}")
    if isinstance(environment, ReplayEnvironment) and environment.sources:
        if sources is not None:
            raise ValueError("sources must be None, because the table has sources of its own")
        return Respondents(environment, false_share, rng)
    return None if sources is None else Members(sources, environment, false_share, rng)


def _liars(share: float, count: int) -> int:
    """Round `share` of `count`, leaving a source on each side that has any traffic."""
    return min(max(round(share * count), int(share > 0)), count - int(share < 1))


def _unit_length(arms: Floats) -> Floats:
    """Scale the arms to a root-mean-square length of 1, unless all are zero."""
    scaled = arms / (abs(arms).max() or 1)
    return scaled / (np.sqrt((scaled**2).sum(axis=1).mean()) or 1)
