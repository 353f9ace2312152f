"""The ask and tell protocol, which joins a policy's parts."""

import math
import os
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rbl._base import archive, arrays, checks
from rbl._base.arrays import Integers
from rbl._base.warnings import ConvergenceWarning
from rbl._estimators.grouped import chance_allowance
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.clients import CLIENTS
from rbl._evidence.estimators import ESTIMATORS, votes_needed
from rbl._evidence.evidence import Evidence
from rbl._evidence.noise import Noise
from rbl._policies.allocator import Allocator, Turn
from rbl._policies.arm_set import ArmSet
from rbl._policies.batch import Batch
from rbl._policies.batch_book import BatchBook
from rbl._policies.schedule import batch_sizes
from rbl._policies.settings import Settings
from rbl._policies.summary import Summary


class Policy:
    """The base of `RobustElimination` and `RobustThompson`, for type checks; not for subclassing.

    A policy is not thread-safe: call it from one thread at a time.
    """

    def _start(self, arms: ArrayLike, settings: Settings, allocator: Allocator, rng: Any) -> None:
        arm_set = ArmSet.of(arms, settings.backend)
        # A stream of its own, so that a saved run does not depend on who else uses `rng`.
        stream = np.random.default_rng(checks.generator(rng).integers(2**63, size=4))
        rank = arm_set.features.shape[1]
        votes = votes_needed(settings.contamination, settings.delta, rank, settings.horizon)
        repeats = math.ceil(votes) + allocator.spare_repeats
        sizes = batch_sizes(settings.horizon, settings.batches, rank, repeats)
        self._join(settings, arm_set, sizes, BatchBook(), allocator, stream, False)

    @classmethod
    def _resume(cls, saved: archive.Archive, settings: Settings, allocator: Allocator) -> Self:
        arms, stream = ArmSet.restore(saved), np.random.default_rng(0)
        stream.bit_generator.state = saved.header["rng"]
        # Sizes are read, not derived, so that a later release continues the same run.
        sizes = saved.array("sizes", np.int64, (None,), 1)
        book = BatchBook.restore(saved, len(arms), sizes)
        allocator.restore(saved, len(arms))
        policy = cls.__new__(cls)
        policy._join(settings, arms, sizes, book, allocator, stream, bool(saved.header["warned"]))
        policy._evidence.restore(saved, book.totals(len(arms), policy._evidence.clients)[1])
        if sizes.sum() != settings.horizon or len(policy.active) == 0:
            raise ValueError("its parts contradict one another")
        return policy

    def _join(
        self,
        settings: Settings,
        arms: ArmSet,
        sizes: Integers,
        book: BatchBook,
        allocator: Allocator,
        rng: np.random.Generator,
        warned: bool,
    ) -> None:
        self._settings, self._arms, self._sizes, self._book = settings, arms, sizes, book
        self._allocator, self._rng, self._warned = allocator, rng, warned
        horizon, delta = settings.horizon, settings.delta
        noise = Noise(settings.noise_scale, settings.bounds, settings.privacy, horizon, delta)
        clients = CLIENTS[settings.clients](noise)
        votes = votes_needed(settings.contamination, delta, arms.features.shape[1], horizon)
        seed = rng.bit_generator.state["state"]["inc"]  # fixed for the life of the stream
        estimator = ESTIMATORS[settings.estimator](noise, clients.single_rewards, votes, seed)
        self._evidence = Evidence(
            arms.features,
            clients,
            estimator,
            len(sizes),
            settings.backend,
            allocator.needs_open_batch,
        )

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
        return self._book.closed == len(self._sizes)

    @property
    def active(self) -> Integers:
        """The row numbers of the arms that are neither eliminated nor retired."""
        return self._allocator.active(~self._arms.retired)

    @property
    def best_arm(self) -> int | None:
        """The active arm with the highest estimate; None while the reports determine none."""
        active = self.active
        return int(active[0]) if len(active) == 1 else self._evidence.fit().leader(active)

    @property
    def removed(self) -> int:
        """How many of the reports so far are set aside as false."""
        return int(self._evidence.fit().removed.sum())

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.active)} of {len(self._arms)} arms active, "
            f"{self._book.closed} of {len(self._sizes)} batches closed)"
        )

    def ask(self) -> Batch:
        """Return the open batch, or else open the next one. It is an error once `done`."""
        self._close_if_complete()
        if self.done:
            raise RuntimeError(f"the run is done: all {self.horizon:,} pulls have been asked for")
        if self._book.open is None:
            index = self._book.closed
            turn = Turn(index, int(self._sizes[index]), index == len(self._sizes) - 1, self._rng)
            counts = self._allocator.allocate(self._evidence, self.active, turn)
            return self._book.issue(counts, self._evidence.clients)
        return self._book.open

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
        rows = self._arms.rows(arms)
        values = arrays.vector(
            "reports", np.atleast_1d(arrays.real("reports", reports)), allow_empty=True
        )
        if len(values) != len(rows):
            raise ValueError(
                f"arms and reports must have equal lengths, got {len(rows)} and {len(values)}"
            )
        index = self._book.index_of(batch)
        if len(rows):
            pulls = self._book.answer(index, np.bincount(rows), self._evidence.clients)
            self._evidence.add(rows, values, pulls, late=index < self._book.closed)
            self._close_if_complete()

    def close_batch(self) -> None:
        """Close the open batch, if any, without its missing reports. Its pulls stay spent."""
        if (batch := self._book.open) is None:
            return
        if self._book.is_answered(self._evidence.clients):
            self._allocator.learn(self._evidence, self.active, batch)
        self._book.closed += 1
        self._evidence.close_batch()
        removed, received = self.removed, self._evidence.received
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
        self._arms.retire(arms)
        self._allocator.reconsider(self._evidence, ~self._arms.retired)

    def summary(self) -> Summary:
        """Return each arm's estimate, interval, pulls and reports, from all reports so far."""
        fit = self._evidence.fit()
        low, high, coverage = self._allocator.intervals(self._evidence)
        pulls, reports = self._book.totals(len(self._arms), self._evidence.clients)
        estimate = np.where(fit.known, np.clip(fit.estimate, low, high), np.nan)
        active = np.isin(np.arange(len(self._arms)), self.active)
        columns = estimate, low, high, pulls, reports, fit.removed.copy(), active
        for column in columns:
            arrays.frozen(column)
        return Summary(self._arms.names, *columns, coverage)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, atomically. `rbl.load` continues it exactly."""
        header = {
            "policy": type(self).__name__,
            "arguments": self._settings.state() | self._allocator.arguments,
            "names": self._arms.names,
            "rng": self._rng.bit_generator.state,
            "closed": self._book.closed,
            "warned": self._warned,
        }
        members = self._arms.state() | self._book.state() | self._evidence.state()
        archive.write(
            path, header, members | {"sizes": self._sizes} | self._allocator.state(len(self._arms))
        )

    def _close_if_complete(self) -> None:
        if self._book.is_complete():
            self.close_batch()
