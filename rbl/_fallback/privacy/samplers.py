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
_FRACTION_BITS = 53


def round_to_grid(
    rewards: Floats, low: float, high: float, levels: int, rng: Generator | None, threads: int
) -> Integers:
    """Clip to [low, high], scale to [0, levels], and round up or down without bias."""
    position = (np.clip(rewards, low, high) - low) / (high - low) * float(levels)
    fraction, whole = np.modf(position)
    chances = np.ldexp(fraction, _FRACTION_BITS).astype(np.int64)
    ups = _in_pieces(
        len(rewards), rng, lambda draw, at: _toss(draw, chances[at], 1, _FRACTION_BITS)
    )
    return whole.astype(np.int64) + ups


def discrete_laplace(n: int, shift: int, rng: Generator | None, threads: int) -> Integers:
    """Draw n integers z with probability proportional to exp(-|z| / 2**shift)."""
    return _in_pieces(n, rng, lambda draw, at: _discrete_laplace(draw, len(at), shift))


def bernoulli(n: int, threshold: int, rng: Generator | None, threads: int) -> Integers:
    """Draw n integers that are 1 with probability threshold / 2**64, and 0 otherwise."""
    return _in_pieces(n, rng, lambda draw, at: draw(len(at)) < np.uint64(threshold))


def _discrete_laplace(draw: Draw, n: int, shift: int) -> Integers:
    """Canonne, Kamath and Steinke's sampler, for a scale of 2**shift."""
    noise = np.empty(0, np.int64)
    while len(noise) < n:
        u = np.zeros(n - len(noise), np.int64)
        for _ in range((shift + 7) // 8):
            u = (256 * u + _bytes(draw, len(u))) % 2**shift
        u = u[_bernoulli_exp(draw, u, shift)]
        size = u + 2**shift * _geometric(draw, len(u))
        signs = _bytes(draw, (len(u) + 7) // 8)
        negative = np.unpackbits(signs, count=len(u), bitorder="little") == 1
        minus_zero = negative & (size == 0)
        noise = np.append(noise, np.where(negative, -size, size)[~minus_zero])
    return noise


def _geometric(draw: Draw, n: int) -> Integers:
    """Count the successes of an exp(-1) coin before its first failure."""
    successes = np.zeros(n, np.int64)
    pending = np.arange(n)
    while len(pending):
        pending = pending[_bernoulli_exp(draw, np.ones(len(pending), np.int64), 0, certain=1)]
        successes[pending] += 1
    return successes


def _bernoulli_exp(draw: Draw, numerators: Integers, shift: int, certain: int = 0) -> Flags:
    """True with probability exp(-x), for x = numerators / 2**shift in [0, 1].

    Of coins with bias x/1, x/2, x/3, ..., the first to fail is odd with that probability.
    The first `certain` of them are known to win.
    """
    k = certain
    first_failure = np.zeros(len(numerators), np.int64)
    pending = np.arange(len(numerators))
    while len(pending):
        k += 1
        first_failure[pending] = k
        pending = pending[_toss(draw, numerators[pending], k, shift)]
    return first_failure % 2 == 1


def _toss(draw: Draw, numerators: Integers, k: int, shift: int) -> Flags:
    """True with probability numerators / (k * 2**shift), for numerators up to 2**shift.

    A coin wins if a uniform number is below that ratio. Its first byte decides, unless the ratio
    lies within that byte's span.
    """
    first = _bytes(draw, len(numerators)).astype(np.int64)
    gaps = (numerators << 8) - (np.minimum(first * k, 256) << shift)
    wins = gaps > 0
    doubtful = np.flatnonzero(wins & (gaps < k << shift))
    wins[doubtful] = _uniform(draw, len(doubtful), k << shift).astype(np.int64) < gaps[doubtful]
    return wins


def _bytes(draw: Draw, n: int) -> NDArray[np.uint8]:
    return draw((n + 7) // 8).view(np.uint8)[:n]


def _uniform(draw: Draw, n: int, bound: int) -> Words:
    """Exactly uniform integers below `bound`, by rejection."""
    values = draw(n) // np.uint64((2**64 - 1) // bound)
    rejected = np.flatnonzero(values >= np.uint64(bound))
    if len(rejected):
        values[rejected] = _uniform(draw, len(rejected), bound)
    return values


def _in_pieces(
    n: int, rng: Generator | None, sampler: Callable[[Draw, Integers], Integers | Flags]
) -> Integers:
    """Run a sampler on the positions of each piece, with a stream of random words of its own."""
    values = np.empty(n, np.int64)
    for start in range(0, n, _PIECE):
        positions = np.arange(start, min(start + _PIECE, n))
        values[positions] = sampler(_stream(rng), positions)
    return values


def _stream(rng: Generator | None) -> Draw:
    if rng is None:
        return lambda n: np.frombuffer(os.urandom(8 * n), np.uint64)
    seed = rng.integers(2**64, size=3, dtype=np.uint64)
    stream = SFC64(0)
    stream.state = {**stream.state, "state": {"state": np.append(seed, np.uint64(1))}}
    return stream.random_raw
