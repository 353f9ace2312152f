"""The ask and tell protocol that every policy shares."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Integers
from rbl._base.warnings import ConvergenceWarning
from rbl._estimators.grouped import chance_allowance
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.features import features_of
from rbl._evidence.fit import Fit, fit_arms, votes_needed
from rbl._evidence.ledger import Ledger, Reports
from rbl._evidence.noise import LARGEST_REPORT, Noise
from rbl._policies import archive, arguments
from rbl._policies.batch import Batch
from rbl._policies.exploration import explore
from rbl._policies.schedule import batch_sizes
from rbl._policies.summary import Summary


class Policy(ABC):
    """The base of `RobustElimination` and `RobustThompson`, for type checks; not for subclassing.

    A policy is not thread-safe: call it from one thread at a time.
    """

    _SPARE_REPEATS: int  # first-batch pulls per dimension, beyond the votes needed

    def __init__(self, arms: ArrayLike, settings: arguments.Settings, rng: Any) -> None:
        matrix = arrays.matrix("arms", arms)
        n_arms, d = matrix.shape
        resources.require_memory(
            f"arms of shape {matrix.shape}", 64 * (n_arms + min(n_arms, d)) * d
        )
        arrays.require_finite("arms", matrix)
        generator = checks.generator(rng)
        self._settings = settings
        self._arms = np.array(matrix, dtype=np.float64, order="C")
        self._names = arguments.names_of(arms, n_arms)
        self._features = features_of(matrix, settings.backend)
        self._per_arm = settings.clients == "per_arm"
        self._noise = Noise(
            settings.noise_scale,
            settings.bounds,
            settings.privacy,
            settings.horizon,
            settings.delta,
        )
        rank = self._features.shape[1]
        votes = votes_needed(settings.contamination, settings.delta, rank, settings.horizon)
        self._votes = votes if settings.estimator == "filter" else 0.0
        repeats = math.ceil(votes) + self._SPARE_REPEATS
        self._sizes = batch_sizes(settings.horizon, settings.batches, rank, repeats)
        # A stream of its own, so that a saved run does not depend on who else uses `rng`.
        self._rng = np.random.default_rng(generator.integers(2**63, size=4))
        self._batches: list[Batch] = []
        self._due: list[Integers] = []  # reports still expected, per batch and arm
        self._closed = 0
        self._retired = np.zeros(n_arms, dtype=bool)
        self._warned = False
        self._ledger = Ledger()
        self._cached: Fit | None = None

    @property
    def horizon(self) -> int:
        """The total number of pulls."""
        return self._settings.horizon

    @property
    def clients(self) -> str:
        """The client model: "per_reward" or "per_arm"."""
        return self._settings.clients

    @property
    def privacy(self) -> Laplace | RandomizedResponse | None:
        """The mechanism that clients are expected to run."""
        return self._settings.privacy

    @property
    def done(self) -> bool:
        """Whether the last batch has closed."""
        return self._closed == len(self._sizes)

    @property
    def active(self) -> Integers:
        """The row numbers of the arms that may still be pulled."""
        return np.flatnonzero(~self._retired)

    @property
    def best_arm(self) -> int | None:
        """The active arm with the highest estimate; None while the reports determine none."""
        active = self.active
        return int(active[0]) if len(active) == 1 else self._fit().leader(active)

    @property
    def removed(self) -> int:
        """How many of the reports so far are set aside as false."""
        return int(self._fit().removed.sum())

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.active)} of {len(self._arms)} arms active, "
            f"{self._closed} of {len(self._sizes)} batches closed)"
        )

    def ask(self) -> Batch:
        """Return the open batch, or else open the next one. It is an error once `done`."""
        self._close_if_complete()
        if self.done:
            raise RuntimeError(f"the run is done: all {self.horizon:,} pulls have been asked for")
        if len(self._batches) == self._closed:
            counts = self._allocate(int(self._sizes[self._closed]))
            arms = np.flatnonzero(counts)
            self._due.append(np.ones_like(arms) if self._per_arm else counts[arms])
            self._batches.append(Batch(self._closed, arms, counts[arms]))
        return self._batches[-1]

    def tell(self, arms: ArrayLike, reports: ArrayLike, *, batch: int | None = None) -> None:
        """Add any part of a batch's reports, in any order. The last one closes the batch.

        Parameters
        ----------
        arms : array_like of int
            The row number behind each report.
        reports : array_like of float
            One per pull, or with `clients="per_arm"` one mean per arm. They must be privatized
            already if `privacy` is set. A NaN, masked or impossible value counts as a false report.
        batch : int, optional
            The `Batch.index` that they answer, needed once that batch has closed.

        Raises
        ------
        ValueError
            For an unknown arm, unequal lengths, or more reports than pulls. Nothing changes.
        """
        rows = arguments.row_numbers(arms, len(self._arms))
        values = arguments.report_values(reports, len(rows))
        index = self._closed if batch is None else checks.integer("batch", batch)
        if batch is not None and index >= len(self._batches):
            raise ValueError(f"batch {index} has not been asked for; {len(self._batches)} have")
        if len(rows) == 0:
            return
        if index == len(self._batches):
            raise ValueError("no batch is open: call ask(), or pass batch= for late reports")
        asked, due = self._batches[index], self._due[index].copy()
        entries = []
        for arm, own in arguments.by_arm(rows, values):
            place = int(asked.arms.searchsorted(arm))
            if place == len(due) or asked.arms[place] != arm:
                raise ValueError(f"arms holds arm {arm}, which batch {index} does not pull")
            if len(own) > due[place]:
                raise ValueError(
                    f"reports holds {len(own):,} for arm {arm}, but batch {index} expects only "
                    f"{due[place]:,} more" + (" (one mean per arm)" if self._per_arm else "")
                )
            due[place] -= len(own)
            pulls = int(asked.counts[place]) if self._per_arm else 1
            low, high = self._limits(pulls)
            possible = own[(own >= low) & (own <= high)]
            entries.append((arm, pulls, possible, len(own) - len(possible)))
        self._due[index], self._cached = due, None
        for ledger in self._ledgers_for(index):
            for entry in entries:
                ledger.add(*entry)
        self._close_if_complete()

    def close_batch(self) -> None:
        """Close the open batch, if any, without its missing reports. Its pulls stay spent."""
        if len(self._batches) == self._closed:
            return
        removed, received = self.removed, self._received()
        expected = len(self._due[-1]) if self._per_arm else self._batches[-1].counts.sum()
        self._learn(informed=bool(self._due[-1].sum() < expected))
        self._closed += 1
        contamination = self._settings.contamination
        if not self._warned and removed > 1.25 * chance_allowance(contamination, received) + 3:
            self._warned = True
            warnings.warn(
                f"{removed:,} of {received:,} reports ({removed / received:.1%}) were removed, far "
                f"more than contamination={contamination:g}: either more are false, or "
                "noise_scale, bounds or the linear model does not fit the rewards",
                ConvergenceWarning,
                stacklevel=2,
            )

    def retire(self, arms: ArrayLike) -> None:
        """Withdraw arms from all later batches and from `best_arm`.

        Their reports still inform the other arms. An open batch stays as it was asked: skip the
        retired arms' pulls and call `close_batch`. Arms that a retired arm had eliminated are
        tested again.
        """
        retired = self._retired.copy()
        retired[arguments.row_numbers(arms, len(retired))] = True
        if retired.all():
            raise ValueError("arms would retire every arm; at least one must stay on offer")
        self._retired = retired

    def summary(self) -> Summary:
        """Return each arm's estimate, interval, pulls and reports, from all reports so far."""
        fit = self._fit()
        low, high, coverage = self._intervals()
        pulls, reports = np.zeros((2, len(self._arms)), dtype=np.int64)
        for batch, due in zip(self._batches, self._due, strict=True):
            pulls[batch.arms] += batch.counts
            reports[batch.arms] += (1 if self._per_arm else batch.counts) - due
        estimate = np.where(fit.known, np.clip(fit.estimate, low, high), np.nan)
        active = np.isin(np.arange(len(self._arms)), self.active)
        columns = estimate, low, high, pulls, reports, fit.removed.copy(), active
        for column in columns:
            arrays.frozen(column)
        return Summary(self._names, *columns, coverage)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, atomically. `rbl.load` continues it exactly."""
        settings = {
            field.name: getattr(self._settings, field.name) for field in fields(self._settings)
        }
        if self.privacy:
            settings["privacy"] = {
                "mechanism": type(self.privacy).__name__,
                "epsilon": self.privacy.epsilon,
                "bounds": self.privacy.bounds,
            }
        options, own = self._own_state()
        header = {
            "policy": type(self).__name__,
            "arguments": settings | options,
            "names": self._names,
            "rng": self._rng.bit_generator.state,
            "closed": self._closed,
            "warned": self._warned,
        }
        table = [
            np.column_stack([np.full(len(due), batch.index), batch.arms, batch.counts, due])
            for batch, due in zip(self._batches, self._due, strict=True)
        ]
        members = {
            "arms": self._arms,
            "features": self._features,
            "sizes": self._sizes,
            "retired": self._retired,
            "batches": np.concatenate([np.zeros((0, 4), dtype=np.int64), *table]),
        }
        archive.write(path, header, members | archive.ledger_arrays("pooled", self._ledger) | own)

    @abstractmethod
    def _allocate(self, size: int) -> Integers:
        """Return the next batch as one count per arm."""

    def _learn(self, informed: bool) -> None:  # noqa: B027
        """Act on the batch that is closing. It is `informed` if it has any report."""

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the further arguments and arrays that a save must hold."""
        return {}, {}

    def _restore_own(self, saved: archive.Archive) -> None:  # noqa: B027
        """Take back the arrays of `_own_state`."""

    def _ledgers_for(self, index: int) -> list[Ledger]:
        return [self._ledger]

    def _intervals(self) -> tuple[Floats, Floats, str]:
        fit, delta = self._fit(), self._settings.delta
        reach = -ndtri(delta / 2) * np.linalg.norm(fit.loadings, axis=1) + fit.doubt
        reach[~fit.known] = np.inf
        coverage = (
            f"Each interval is a nominal {100 * (1 - delta):.6g}% one for sampling and privacy "
            "noise. It does not cover false reports inside the noise."
        )
        return fit.estimate - reach, fit.estimate + reach, coverage

    def _fit(self) -> Fit:
        if self._cached is None:
            self._cached = self._fit_of(self._ledger.reports())
        return self._cached

    def _fit_of(self, reports: Reports) -> Fit:
        backend = self._settings.backend
        return fit_arms(self._features, reports, self._noise, self._votes, self._per_arm, backend)

    def _explore(self, arms: Integers, size: int, floor: float | None = None) -> Integers:
        layers = 1
        if self._per_arm:
            # One report per arm: only different arms can outvote a false one within a batch.
            fit = self._fit()
            unsure = fit.fragile.any() or not fit.known[arms].all()
            layers = max(math.ceil(self._votes), 1) if unsure else 1 + bool(self._votes)
        floor = floor if self._per_arm else 0.0
        return explore(self._features, arms, size, layers, floor, self._settings.backend)

    def _confirm(self, size: int) -> Integers:
        """Return a few pulls of the arms that are unseen, or that false reports may have judged."""
        fit, active = self._fit(), self.active
        unsure = active[fit.fragile[active] | ~fit.known[active]]
        if len(unsure) == 0:
            return np.zeros(len(self._arms), dtype=np.int64)
        dimensions = min(len(unsure), self._features.shape[1])
        repeats = 2 if fit.known[unsure].all() else math.ceil(self._votes) + 1
        return self._explore(unsure, min(size, repeats * dimensions))

    def _limits(self, pulls: int) -> tuple[float, float]:
        if self._settings.estimator == "least_squares":  # it believes whatever it can add up
            return -LARGEST_REPORT, LARGEST_REPORT
        return self._noise.possible(pulls)

    def _received(self) -> int:
        asked = sum(map(len, self._due)) if self._per_arm else self._sizes[: len(self._due)].sum()
        return int(asked - np.concatenate(self._due).sum())

    def _close_if_complete(self) -> None:
        if len(self._batches) > self._closed and not self._due[-1].any():
            self.close_batch()
