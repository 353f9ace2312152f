"""The simplest defence against false reports, as a baseline for the filters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl import checks

# Laplace noise goes further than four standard deviations in one report of 290.
_NOISE_DEVIATIONS = 4


class RangeCheck:
    """Drop the reports outside a range, and pass the rest to another policy.

    Parameters
    ----------
    arms, horizon, rng
        Passed on, as ``policy(arms, horizon, rng=rng)``.
    policy : callable
        Makes the policy, which must have ``close_batch()``. It is not told the sources.
    bounds : (float, float)
        The range of an honest reward. If the policy has `privacy`, the range is randomized
        response's outputs, or the Laplace bounds widened by four standard deviations of the noise.

    Examples
    --------
    >>> from rbl.simulation import Attack, BinaryEnvironment, Uniform, run
    >>> clicks = BinaryEnvironment(np.eye(2), [0.2, 0.8])
    >>> checked = RangeCheck(clicks.arms, 1000, policy=Uniform, bounds=(0, 1))
    >>> result = run(checked, clicks, attack=Attack("huge"), rng=0)
    >>> result.best_arm, result.removed == result.corrupted
    (1, True)
    """

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int,
        *,
        policy: Callable[..., Any],
        bounds: tuple[float, float],
        rng: Any = None,
    ) -> None:
        self._bounds = checks.interval("bounds", bounds)
        self._policy = policy(arms, horizon, rng=rng)
        if not hasattr(self._policy, "close_batch"):
            raise TypeError("policy must make an object with close_batch")
        self.horizon = horizon
        self.privacy: Any = getattr(self._policy, "privacy", None)
        self.clients = getattr(self._policy, "clients", "per_reward")
        self._pulls_per_report = np.ones(len(checks.array("arms", arms, ndim=2)))
        self._awaited = self._dropped = 0

    @property
    def done(self) -> bool:
        """Whether the policy is."""
        return self._policy.done

    @property
    def best_arm(self) -> int | None:
        """The policy's choice, if it makes one."""
        return getattr(self._policy, "best_arm", None)

    @property
    def removed(self) -> int:
        """The reports that the check dropped, and those that the policy set aside."""
        return self._dropped + getattr(self._policy, "removed", 0)

    def ask(self) -> Any:
        """Return the policy's batch."""
        batch = self._policy.ask()
        if self.clients == "per_arm":
            self._pulls_per_report[batch.arms] = batch.counts
        due = np.count_nonzero if self.clients == "per_arm" else np.sum
        self._awaited = self._awaited or int(due(batch.counts))
        return batch

    def tell(self, arms: ArrayLike, reports: ArrayLike, *, sources: Any = None) -> None:
        """Take any part of the batch's reports."""
        senders, values = np.asarray(arms), checks.array("reports", reports, ndim=1)
        if senders.shape != values.shape:
            raise ValueError(f"arms has shape {senders.shape}, but reports has {values.shape}")
        (low, high), margin = self._bounds, np.zeros(1)
        if hasattr(self.privacy, "outputs"):
            low, high = self.privacy.outputs
        elif self.privacy is not None:
            low, high = self.privacy.bounds
            margin = (
                _NOISE_DEVIATIONS * self.privacy.variance**0.5 / self._pulls_per_report[senders]
            )
        inside = (low - margin <= values) & (values <= high + margin)
        if inside.any():
            self._policy.tell(senders[inside], values[inside])
        self._dropped += int((~inside).sum())
        self._awaited -= len(values)
        if self._awaited <= 0:
            self.close_batch()

    def close_batch(self) -> None:
        """Close the open batch, if any, without its missing reports."""
        self._awaited = 0
        self._policy.close_batch()

    def __repr__(self) -> str:
        return f"RangeCheck({self._policy!r})"
