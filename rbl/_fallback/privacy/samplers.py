"""Exact samplers for the privacy mechanisms, in plain NumPy.

For one seed they give the very integers that the compiled kernel gives. `threads` is ignored.
"""

import os
from collections.abc import Callable

import numpy as np
from numpy.random import SFC64, Generator
from numpy.typing import NDArray

from rbl._base.arrays import Flags, Floats, Integers

Words = NDArray[np.uint64]
Draw = Callable[[int], Words]

_PIECE = 16384


def round_to_grid(
    rewards: Floats, low: float, high: float, levels: int, rng: Generator | None, threads: int
) -> Integers:
    """Clip to [low, high], scale to [0, levels], and round up or down without bias."""
    position = (np.clip(rewards, low, high) - low) / (high - low) * float(levels)
    fraction, whole = np.modf(position)
    uniform = _in_pieces(len(rewards), rng, lambda draw, n: draw(n) >> np.uint64(11)) / 2.0**53
    return whole.astype(np.int64) + (uniform < fraction)


def discrete_laplace(n: int, shift: int, rng: Generator | None, threads: int) -> Integers:
    """Draw n integers z with probability proportional to exp(-|z| / 2**shift)."""
    return _in_pieces(n, rng, lambda draw, n: _discrete_laplace(draw, n, 2**shift))


def bernoulli(n: int, threshold: int, rng: Generator | None, threads: int) -> Integers:
    """Draw n integers that are 1 with probability threshold / 2**64, and 0 otherwise."""
    return _in_pieces(n, rng, lambda draw, n: draw(n) < np.uint64(threshold))


def _discrete_laplace(draw: Draw, n: int, scale: int) -> Integers:
    """Canonne, Kamath and Steinke's sampler, for a scale that is a power of two."""
    noise = np.empty(0, np.int64)
    while len(noise) < n:
        words = draw(n - len(noise))
        negative, u = words >= np.uint64(2**63), words % np.uint64(scale)
        accepted = _bernoulli_exp(draw, u, scale)
        negative, u = negative[accepted], u[accepted]
        size = u.astype(np.int64) + scale * _geometric(draw, len(u))
        minus_zero = negative & (size == 0)
        noise = np.append(noise, np.where(negative, -size, size)[~minus_zero])
    return noise


def _geometric(draw: Draw, n: int) -> Integers:
    """Count the successes of an exp(-1) coin before its first failure."""
    successes = np.zeros(n, np.int64)
    pending = np.arange(n)
    while len(pending):
        pending = pending[_bernoulli_exp(draw, np.ones(len(pending), np.uint64), 1)]
        successes[pending] += 1
    return successes


def _bernoulli_exp(draw: Draw, numerators: Words, denominator: int) -> Flags:
    """True with probability exp(-x), for x = numerators / denominator in [0, 1].

    Of coins with bias x/1, x/2, x/3, ..., the first to fail is odd with that probability.
    """
    k = 0
    first_failure = np.zeros(len(numerators), np.int64)
    pending = np.arange(len(numerators))
    while len(pending):
        k += 1
        first_failure[pending] = k
        pending = pending[_uniform(draw, len(pending), k * denominator) < numerators[pending]]
    return first_failure % 2 == 1


def _uniform(draw: Draw, n: int, bound: int) -> Words:
    """Exactly uniform integers below `bound`, by rejection."""
    if bound == 1:
        return np.zeros(n, np.uint64)
    values = draw(n) // np.uint64((2**64 - 1) // bound)
    rejected = np.flatnonzero(values >= np.uint64(bound))
    if len(rejected):
        values[rejected] = _uniform(draw, len(rejected), bound)
    return values


def _in_pieces(
    n: int, rng: Generator | None, sampler: Callable[[Draw, int], Integers | Words | Flags]
) -> Integers:
    """Run a sampler on each piece of n values, with a stream of random words of its own."""
    values = np.empty(n, np.int64)
    for start in range(0, n, _PIECE):
        values[start : start + _PIECE] = sampler(_stream(rng), min(_PIECE, n - start))
    return values


def _stream(rng: Generator | None) -> Draw:
    if rng is None:
        return lambda n: np.frombuffer(os.urandom(8 * n), np.uint64)
    seed = rng.integers(2**64, size=3, dtype=np.uint64)
    stream = SFC64(0)
    stream.state = {**stream.state, "state": {"state": np.append(seed, np.uint64(1))}}
    return stream.random_raw
