"""Rebuild a policy from a saved file."""

import os

from rbl import _backend
from rbl._base import archive
from rbl._policies import migration
from rbl._policies.allocator import Allocator
from rbl._policies.elimination import Elimination, RobustElimination
from rbl._policies.parts import Parts
from rbl._policies.policy import Policy
from rbl._policies.settings import Settings
from rbl._policies.thompson import RobustThompson, Thompson

_POLICIES: dict[str, type[Policy]]
_POLICIES = {"RobustThompson": RobustThompson, "RobustElimination": RobustElimination}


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
    with archive.read(path) as saved:
        kind, old = _POLICIES[saved.header["policy"]], saved.header["format"] == 1
        arguments = saved.header["arguments"] | (migration.ADDED_ARGUMENTS if old else {})
        settings = Settings.restore(arguments, backend)
        allocator: Allocator = Thompson()
        if kind is RobustElimination:
            allocator = Elimination(settings, arguments["rule"], arguments["nu"])
        if old:
            migration.upgrade(saved, settings, allocator)
        policy = kind.__new__(kind)
        policy._parts = Parts.restore(settings, allocator, saved)
        return policy
