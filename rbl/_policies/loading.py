"""Rebuild a policy from a saved file."""

import os

from rbl import _backend
from rbl._base import archive
from rbl._policies.elimination import Elimination, RobustElimination
from rbl._policies.policy import Policy
from rbl._policies.settings import Settings
from rbl._policies.thompson import RobustThompson, Thompson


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
        kind, arguments = saved.header["policy"], saved.header["arguments"]
        settings = Settings.restore(arguments, backend)
        if kind == "RobustThompson":
            return RobustThompson._resume(saved, settings, Thompson())
        if kind == "RobustElimination":
            allocator = Elimination(settings, arguments["rule"], arguments["nu"])
            return RobustElimination._resume(saved, settings, allocator)
        raise KeyError(kind)
