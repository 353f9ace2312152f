"""rbl's argument checks, for your own environments, attacks and policies.

A check takes the argument's name and its value, and returns the value in a plain form. Otherwise
it raises `TypeError` or `ValueError`, with the name and the cause.

Examples
--------
>>> from rbl import checks
>>> checks.integer("horizon", 1e6, at_least=1)
1000000
>>> checks.number("noise", -1, above=0)
Traceback (most recent call last):
ValueError: noise must be above 0, got -1
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base import arrays as _arrays
from rbl._base.checks import choice, generator, integer, interval, number
from rbl._base.printable import printable
from rbl._base.resources import require_memory

__all__ = [
    "array",
    "choice",
    "generator",
    "integer",
    "interval",
    "number",
    "printable",
    "require_memory",
]


def array(name: str, value: Any, *, ndim: int) -> NDArray[np.float64]:
    """Return a read-only float64 copy of a vector or a matrix that is not empty.

    Parameters
    ----------
    name : str
    value : array_like
        Masked and missing entries become NaN. A single column counts as a vector.
    ndim : {1, 2}

    Examples
    --------
    >>> array("rewards", [1, None], ndim=1).tolist()
    [1.0, nan]
    """
    read = _arrays.vector if integer("ndim", ndim, at_least=1, at_most=2) == 1 else _arrays.matrix
    return _arrays.frozen(np.array(read(name, value), np.float64, order="C"))
