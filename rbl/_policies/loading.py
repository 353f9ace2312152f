"""Rebuild a policy from a saved file."""

import os

import numpy as np

from rbl import _backend
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._policies.archive import Archive, UnreadableError
from rbl._policies.arguments import plain_label
from rbl._policies.batch import Batch
from rbl._policies.elimination import RobustElimination
from rbl._policies.policy import Policy
from rbl._policies.thompson import RobustThompson

_POLICIES = {"RobustElimination": RobustElimination, "RobustThompson": RobustThompson}
_MECHANISMS = {"Laplace": Laplace, "RandomizedResponse": RandomizedResponse}


def load(path: str | os.PathLike[str], *, backend: str | None = None) -> Policy:
    """Open a run written by `Policy.save`. Nothing in the file is executed.

    Parameters
    ----------
    path : path-like
    backend : {"compiled", "numpy"}, optional
        The default is the one that the run was saved with.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is not a saved policy, or is from a newer rbl.
    """
    if backend is not None:
        _backend.resolve(backend)
    saved = Archive(path)
    try:
        return _rebuild(saved, backend)
    except UnreadableError:
        raise
    except KeyError as error:
        raise saved.damaged(f"{error} is missing or unknown") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise saved.damaged(error) from error


def _rebuild(saved: Archive, backend: str | None) -> Policy:
    header = saved.header
    arguments = dict(header["arguments"])
    arguments["backend"] = backend or arguments["backend"]
    if privacy := arguments["privacy"]:
        arguments["privacy"] = _MECHANISMS[privacy["mechanism"]](
            privacy["epsilon"], privacy["bounds"], backend=arguments["backend"]
        )
    arms = saved.array("arms", np.float64, (None, None))
    n_arms = len(arms)
    policy: Policy = _POLICIES[header["policy"]](arms, **arguments)
    # Features and sizes are read, not derived, so that a later release continues the same run.
    policy._features = saved.array("features", np.float64, (n_arms, None), -2, 2)
    policy._sizes = saved.array("sizes", np.int64, (None,), 1)
    policy._names = tuple(map(plain_label, header["names"]))
    policy._rng.bit_generator.state = header["rng"]
    policy._closed, policy._warned = int(header["closed"]), bool(header["warned"])
    policy._retired = saved.array("retired", np.bool_, (n_arms,))
    policy._ledger = saved.ledger("pooled", n_arms)
    table = saved.array("batches", np.int64, (None, 4), 0)
    parts = np.split(table, np.flatnonzero(np.diff(table[:, 0])) + 1) if len(table) else []
    for index, part in enumerate(parts):
        policy._batches.append(Batch(index, part[:, 1], part[:, 2]))
        policy._due.append(part[:, 3].copy())
    policy._restore_own(saved)
    consistent = (
        len(policy._names) == n_arms
        and len(policy.active) > 0
        and policy._sizes.sum() == policy.horizon
        and 0 <= policy._closed <= len(parts) <= policy._closed + 1
        and [part[:, 2].sum() for part in parts] == policy._sizes[: len(parts)].tolist()
        and np.all((table[:, 1] < n_arms) & (table[:, 3] <= table[:, 2]))
    )
    if not consistent:
        raise saved.damaged("its parts contradict one another")
    return policy
