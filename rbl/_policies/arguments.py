"""Check what callers pass to a policy."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from rbl import _backend
from rbl._base import arrays, checks
from rbl._base.arrays import Floats, Integers
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.noise import LARGEST_SCALE


@dataclass
class Settings:
    """The arguments that every policy takes, checked."""

    horizon: int
    batches: int | None
    contamination: float
    noise_scale: float | None
    bounds: tuple[float, float] | None
    privacy: Laplace | RandomizedResponse | None
    clients: str
    estimator: str
    delta: float
    backend: Any

    def __post_init__(self) -> None:
        self.horizon = checks.integer("horizon", self.horizon, at_least=1, at_most=10**15)
        if self.batches is not None:
            self.batches = checks.integer("batches", self.batches, at_least=1)
        self.contamination = checks.number(
            "contamination", self.contamination, at_least=0, below=0.25
        )
        if self.noise_scale is not None:
            self.noise_scale = checks.number(
                "noise_scale", self.noise_scale, at_least=0, at_most=LARGEST_SCALE
            )
        if self.bounds is not None:
            self.bounds = checks.interval("bounds", self.bounds)
            checks.number("the size of bounds", max(map(abs, self.bounds)), at_most=LARGEST_SCALE)
        if not isinstance(self.privacy, Laplace | RandomizedResponse | None):
            raise TypeError(
                "privacy must be rbl.Laplace or rbl.RandomizedResponse, "
                f"got {type(self.privacy).__name__}"
            )
        if self.noise_scale is None and self.bounds is None and self.privacy is None:
            raise ValueError(
                "a policy needs at least one of noise_scale, bounds and privacy: from the reports "
                "alone it cannot tell a rare reward from a false one"
            )
        checks.choice("clients", self.clients, ("per_reward", "per_arm"))
        if self.clients == "per_arm" and isinstance(self.privacy, RandomizedResponse):
            raise ValueError(
                "clients='per_arm' needs privacy=rbl.Laplace: RandomizedResponse releases single "
                "rewards, not means"
            )
        checks.choice("estimator", self.estimator, ("filter", "least_squares"))
        self.delta = checks.number("delta", self.delta, at_least=1e-100, below=1)
        self.backend = _backend.resolve(self.backend)


def names_of(arms: Any, count: int) -> tuple[Hashable, ...]:
    """Return a DataFrame's index as plain values that can be saved, or else row numbers."""
    return tuple(map(plain_label, arms.index) if hasattr(arms, "iloc") else range(count))


def plain_label(label: Any) -> Hashable:
    if isinstance(label, tuple | list):
        return tuple(map(plain_label, label))
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return label if isinstance(label, str | int | float | None) else str(label)


def row_numbers(value: Any, count: int) -> Integers:
    """Return the argument `arms` as a vector of row numbers below `count`."""
    if isinstance(value, set | frozenset):
        value = list(value)
    if np.ma.is_masked(value):
        raise ValueError("arms has masked entries, but every entry must be a row number")
    whole = isinstance(value, np.ndarray) and value.dtype.kind in "iu"
    arms = np.atleast_1d(np.asarray(value) if whole else arrays.real("arms", value))
    if not whole and np.asarray(value).dtype == bool:
        raise TypeError("arms must be row numbers, not booleans; use numpy.flatnonzero on a mask")
    if arms.ndim != 1:
        raise ValueError(f"arms must be 1-dimensional, got shape {arms.shape}")
    if arms.size and not (whole and arms.min() >= 0 and arms.max() < count):
        unknown = ~((arms >= 0) & (arms < count) & (arms == np.floor(arms)))
        if unknown.any():
            raise ValueError(
                f"arms holds the unknown arm {arms[unknown][0]:g}: "
                f"arms are row numbers from 0 to {count - 1}"
            )
    return arms.astype(np.int64, copy=False)


def report_values(value: Any, count: int) -> Floats:
    """Return the argument `reports` as a vector of `count` floats."""
    reports = np.atleast_1d(arrays.real("reports", value))
    reports = arrays.vector("reports", reports, allow_empty=True)
    if len(reports) != count:
        raise ValueError(
            f"arms and reports must have equal lengths, got {count} and {len(reports)}"
        )
    return reports


def by_arm(arms: Integers, reports: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each distinct arm with its reports."""
    if (arms[1:] < arms[:-1]).any():
        # NumPy sorts 16-bit keys by radix, in linear time.
        order = np.argsort(arms.astype(np.min_scalar_type(arms.max())), kind="stable")
        arms, reports = arms[order], reports[order]
    edges = [0, *(np.flatnonzero(arms[1:] != arms[:-1]) + 1).tolist(), len(arms)]
    for start, end in pairwise(edges):
        yield int(arms[start]), reports[start:end]
