"""Check the arguments of `tell` and `observe`."""

from typing import Any

import numpy as np

from rbl._backend.arms import kernels
from rbl._base import arrays
from rbl._base.arrays import Floats, Integers
from rbl._estimators.source_labels import Labels, read_labels
from rbl._evidence.report_store import Reports
from rbl._policies.names import Names

MOST_REPORTS = 10**15  # counts up to here are exact as floats


Senders = tuple[Labels, Integers]  # the distinct labels, and each report's place among them


def reports_of(
    names: Names, arms: Any, reports: Any, counts: Any, pulls: Any, sources: Any
) -> tuple[Reports, Senders | None]:
    """Return the reports as equally long vectors, which may share the caller's memory."""
    if isinstance(arms, set | frozenset) and any(isinstance(arm, str) for arm in arms):
        raise TypeError("arms must be in the reports' order, and a set of names has none")
    rows, values = names.rows(arms), _vector("reports", reports)
    if len(values) != len(rows) and np.isscalar(arms):
        rows = rows.repeat(len(values))
    if len(values) != len(rows):
        raise ValueError(
            f"arms and reports must have equal lengths, got {len(rows)} and {len(values)}"
        )
    behind = None if pulls is None else _whole("pulls", pulls, len(rows), 1).astype(np.int64)
    senders = None if sources is None else read_labels(sources, len(rows))
    if counts is None:
        return Reports(rows, values, None, behind), senders
    weights = _whole("counts", counts, len(rows), 0)
    if weights.sum() > MOST_REPORTS:
        raise ValueError(f"counts must add up to at most {MOST_REPORTS:,}")
    senders = senders and (senders[0], senders[1][weights > 0])
    return Reports(rows, values, weights, behind).where(weights > 0), senders


def per_arm(reports: Reports, n_arms: int, backend: str) -> Integers:
    """Return how many reports each arm has."""
    if reports.counts is None:
        return kernels(backend).count(reports.arms, n_arms)
    return np.bincount(reports.arms, reports.counts, n_arms).astype(np.int64, copy=False)


def _vector(name: str, value: Any) -> Floats:
    return arrays.vector(name, np.atleast_1d(arrays.real(name, value)), allow_empty=True)


def _whole(name: str, value: Any, length: int, least: int) -> Floats:
    numbers = arrays.real(name, value)
    numbers = np.full(length, numbers) if numbers.ndim == 0 else _vector(name, numbers)
    if len(numbers) != length:
        raise ValueError(
            f"{name} must be one number, or one for each of the {length} reports; "
            f"got {len(numbers)}"
        )
    wrong = ~((numbers >= least) & (numbers <= MOST_REPORTS) & (numbers == np.floor(numbers)))
    if wrong.any():
        raise ValueError(
            f"{name} must be whole numbers from {least} to {MOST_REPORTS:,}, "
            f"but entry {wrong.argmax()} is {numbers[wrong][0]:g}"
        )
    return numbers
