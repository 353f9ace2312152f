"""Present a file of format 1 as one of the current format."""

import numpy as np

from rbl._base.archive import Archive
from rbl._base.arrays import Integers
from rbl._evidence.evidence import Evidence
from rbl._evidence.features import Features
from rbl._evidence.noise import LARGEST_REPORT
from rbl._evidence.report_store import Reports
from rbl._policies.allocator import Allocator
from rbl._policies.settings import Settings

ADDED_ARGUMENTS = {"half_life": None, "batch_effects": False}


def upgrade(saved: Archive, settings: Settings, allocator: Allocator) -> None:
    """Derive the members and the header entries that format 1 lacks."""
    n_arms, backend = len(saved.header["names"]), settings.backend
    # The whitened arms have the rank that the arms had in the precision that they came in.
    white = saved.array("features", np.float64, (n_arms, None), -2, 2)
    matrix = saved.array("arms", np.float64, (n_arms, None))
    features = Features.of(matrix, True, backend)
    single = features.rank > white.shape[1]
    features = Features.of(white if single else matrix, allocator.linear, backend)

    sizes = saved.array("sizes", np.int64, (None,), 1)
    table = saved.array("batches", np.int64, (None, 4), 0, 2**53)
    index, arms, counts, due = table.T
    issued, closed = len(np.unique(index)), int(saved.header["closed"])
    if not (
        np.all((index < issued) & (arms < n_arms))
        and np.array_equal(np.bincount(index, counts, issued), sizes[:issued])
    ):
        raise ValueError("its batches contradict one another")
    evidence = settings.evidence(features, allocator.linear, 0)
    expected = counts if evidence.clients.single_rewards else np.ones_like(counts)
    totals = [np.bincount(arms, column, n_arms) for column in (counts, expected, expected - due)]

    pooled = _reports(saved, "pooled", n_arms)
    if allocator.arguments.get("rule") == "paper" and issued > closed:
        recent = _reports(saved, "recent", n_arms)
        _add(evidence, _without(pooled, recent))
        evidence.settle()
        _add(evidence, recent)
    else:
        _add(evidence, pooled)
        evidence.settle()

    saved.derived |= evidence.state() | {
        "shared": features.shared,
        "alone": features.alone,
        "ends": sizes.cumsum(),
        "totals": np.array(totals).astype(np.int64),
        "due": table,
    }
    saved.header |= {
        "columns": None,
        "single": single,
        "original": n_arms,
        "min_share": {"each": 0, "named": []},
        "warned": ["index", *["removals"] * bool(saved.header["warned"])],
        "issued": issued,
        "latest_size": int(sizes[issued - 1]) if issued else 0,
        "unasked": 0,
        "unasked_lately": 0,
    }


def _reports(saved: Archive, name: str, n_arms: int) -> Reports:
    """Read a store of single reports. Those that it rejected come back as infinite ones."""
    arms, pulls, stored, rejected = saved.array(f"{name}_groups", np.int64, (None, 4), 0, 2**53).T
    shape = (sum(stored.tolist()),)
    values = saved.array(f"{name}_values", np.float64, shape, -LARGEST_REPORT, LARGEST_REPORT)
    if np.any((arms >= n_arms) | (pulls < 1)):
        raise ValueError(f"{name}_groups is out of range")
    group: Integers = np.append(np.arange(len(arms)).repeat(stored), np.flatnonzero(rejected))
    counts = np.append(np.ones(len(values)), rejected[rejected > 0])
    values = np.append(values, np.full(np.count_nonzero(rejected), np.inf))
    return Reports(arms[group], values, counts, pulls[group])


def _without(whole: Reports, part: Reports) -> Reports:
    assert whole.counts is not None and part.counts is not None
    rows = np.hstack([np.array([each.arms, each.pulls, each.values]) for each in (whole, part)]).T
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    counts = np.bincount(places.ravel(), np.append(whole.counts, -part.counts), len(distinct))
    if np.any(counts < 0):
        raise ValueError("its reports contradict one another")
    arms, pulls = distinct[:, :2].astype(np.int64).T
    return Reports(arms, distinct[:, 2], counts.astype(float), pulls).where(counts > 0)


def _add(evidence: Evidence, reports: Reports) -> None:
    if len(reports.arms):
        evidence.add(
            reports._replace(pulls=None) if evidence.clients.single_rewards else reports, 0
        )
