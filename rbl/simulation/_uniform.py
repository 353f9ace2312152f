"""Uniform play: the fixed experiment that a bandit has to beat."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbl import checks
from rbl.simulation._types import Integers


class _Batch(NamedTuple):
    arms: Integers
    counts: Integers


class Uniform:
    """Split the horizon evenly over the arms in one batch, then pick the highest average report.

    Parameters
    ----------
    arms : array_like, shape (k, d)
    horizon : int
    privacy : mechanism, optional
    clients : {"per_reward", "per_arm"}
        With `privacy`, how the simulated clients report.
    rng : seed or numpy.random.Generator, optional
        Picks the arms that get the pulls left over from an even split.

    Examples
    --------
    >>> Uniform(np.eye(3), 12).ask().counts.tolist()
    [4, 4, 4]
    """

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int,
        *,
        privacy: Any = None,
        clients: str = "per_reward",
        rng: Any = None,
    ) -> None:
        n_arms = len(checks.array("arms", arms, ndim=2))
        self.horizon = checks.integer("horizon", horizon, at_least=1)
        self.privacy = privacy
        self.clients = checks.choice("clients", clients, ("per_reward", "per_arm"))
        share, left_over = divmod(self.horizon, n_arms)
        self._counts = share + (checks.generator(rng).permutation(n_arms) < left_over)
        self._awaited = np.minimum(self._counts, 1 if clients == "per_arm" else self.horizon)
        self._sums = np.zeros(n_arms)
        self._finite = np.zeros(n_arms, np.int64)

    @property
    def done(self) -> bool:
        """Whether every report is in."""
        return not self._awaited.any()

    @property
    def best_arm(self) -> int | None:
        """The arm whose finite reports have the highest average; None before any report."""
        heard = np.flatnonzero(self._finite)
        if not heard.size:
            return None
        return int(heard[np.argmax(self._sums[heard] / self._finite[heard])])

    def ask(self) -> _Batch:
        """Return the one batch, with `arms` and `counts`."""
        arms = np.flatnonzero(self._counts)
        return _Batch(arms, self._counts[arms])

    def tell(self, arms: ArrayLike, reports: ArrayLike, *, sources: Any = None) -> None:
        """Take any part of the batch's reports. Their `sources` make no difference."""
        senders, values = np.asarray(arms), checks.array("reports", reports, ndim=1)
        n_arms = len(self._counts)
        if senders.shape != values.shape:
            raise ValueError(f"arms has shape {senders.shape}, but reports has {values.shape}")
        if senders.dtype.kind not in "iu" or senders.min() < 0 or senders.max() >= n_arms:
            raise ValueError(f"arms must be row numbers from 0 to {n_arms - 1}")
        senders = senders.astype(np.intp, copy=False)
        told = np.bincount(senders, minlength=n_arms)
        if (excess := np.flatnonzero(told > self._awaited)).size:
            raise ValueError(f"arm {excess[0]} has more reports than the batch asked for")
        finite = np.isfinite(values)
        self._awaited -= told
        self._finite += np.bincount(senders[finite], minlength=n_arms)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += np.bincount(senders[finite], values[finite], n_arms)

    def close_batch(self) -> None:
        """End the run without the missing reports."""
        self._awaited[:] = 0

    def __repr__(self) -> str:
        return f"Uniform(arms={len(self._counts)}, horizon={self.horizon})"
