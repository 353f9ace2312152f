"""Mechanisms that a client runs on its rewards, for local differential privacy.

Both turn a reward into an integer of known range, randomize that integer exactly, and only then
go back to floating point. A report is a function of the randomized integer alone, so no rounding
in it can say more about the reward.
"""

import decimal
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbl import _backend
from rbl._backend.privacy import kernels
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Integers

_CHUNK = 1 << 18  # rewards per kernel call: bounds the temporary memory and the wait for Ctrl-C
_THREADED_SIZE = 1 << 14
_GRID_BITS = 24
_MAX_SHIFT = 50


@dataclass(frozen=True)
class _Mechanism:
    """The arguments, their checks and the array handling that the mechanisms share."""

    epsilon: float
    bounds: tuple[float, float]
    _: KW_ONLY
    backend: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        epsilon = checks.number("epsilon", self.epsilon, above=0, at_least=1e-9, at_most=1e9)
        low, high = checks.interval("bounds", self.bounds)
        if not 1e-140 <= high - low <= 1e140:
            raise ValueError(
                f"bounds must be between 1e-140 and 1e+140 apart for the noise's variance to fit "
                f"in float64, got ({low:g}, {high:g}). Rescale the rewards"
            )
        if high - low < 1024 * math.ulp(max(-low, high)):
            raise ValueError(
                f"bounds ({low!r}, {high!r}) are too close for their size: rounding to float64 "
                "would bias the reports. Subtract an offset from the rewards"
            )
        object.__setattr__(self, "epsilon", epsilon)
        object.__setattr__(self, "bounds", (low, high))
        object.__setattr__(self, "backend", _backend.resolve(self.backend))

    @overload
    def privatize(self, rewards: float, *, rng: Any = None) -> float: ...
    @overload
    def privatize(self, rewards: ArrayLike, *, rng: Any = None) -> Floats: ...
    def privatize(self, rewards: ArrayLike, *, rng: Any = None) -> Floats | float:
        """Return one private report per reward (the paper's model M1).

        Parameters
        ----------
        rewards : float or array_like
            Any shape. Values outside `bounds`, infinite ones too, are clipped.
        rng : seed or numpy.random.Generator, optional
            For simulation only: reports made with any `rng` are **not private**. By default the
            noise comes from the operating system's secure source.

        Returns
        -------
        float or numpy.ndarray
            A float for a scalar, else a float64 array shaped like `rewards`. The reports are
            independent, and the expectation of each is its clipped reward.

        Raises
        ------
        ValueError
            If a reward is NaN or missing. Nothing is released, and `rng` is not advanced.
        """
        array = arrays.real("rewards", rewards, keep_single=True)
        resources.require_memory("one report per reward", 8 * array.size)
        _refuse_missing(array)
        sampler = _Sampler(self, rng, array.size)
        reports = np.empty(array.size)
        for start, chunk in _chunks(array):
            self._randomize(sampler, chunk, reports[start : start + len(chunk)])
        return reports.reshape(array.shape) if array.ndim else float(reports[0])

    @property
    def _width(self) -> float:
        return self.bounds[1] - self.bounds[0]

    def _randomize(self, sampler: "_Sampler", rewards: Floats, out: Floats) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Laplace(_Mechanism):
    """The Laplace mechanism, safe in floating point.

    A reward is clipped to `bounds` and rounded at random, without bias, to a grid of m steps
    between them. It is then moved by z steps, where the integer z is drawn exactly with
    probability proportional to ``exp(-|z| / t)`` (Canonne, Kamath and Steinke, 2020). Here t is a
    power of two and ``m = floor(epsilon * t)``, so the privacy loss m / t never exceeds `epsilon`.

    The guarantee needs the client to run this itself, without `rng`. It covers the reward's
    value, and not the arm, the fact of reporting or the running time.

    Parameters
    ----------
    epsilon : float
        The privacy loss of one report, from 1e-9 to 1e9. Smaller is more private.
    bounds : (float, float)
        The range (low, high) to which rewards are clipped. Choose it without looking at them.
    backend : {"compiled", "numpy"}, optional
        Both give the same reports for the same seed, so comparisons ignore it.

    See Also
    --------
    RandomizedResponse : Less noise for epsilon below 2.3, and for rewards with two values.

    Examples
    --------
    >>> import rbl
    >>> mechanism = rbl.Laplace(2, bounds=(0, 1))
    >>> mechanism.scale, round(mechanism.variance, 6)
    (0.5, 0.5)
    >>> reports = mechanism.privatize([0.3] * 100_000)
    >>> print(f"{reports.mean():.1f}")
    0.3
    """

    @property
    def step(self) -> float:
        """The grid's spacing: every report is ``bounds[0] + step * k`` for an integer k."""
        return self._width / self._levels

    @property
    def scale(self) -> float:
        """The noise's Laplace scale b: ``(high - low) / epsilon``, rounded up to fit the grid."""
        return math.ldexp(self.step, self._shift)

    @property
    def variance(self) -> float:
        """The most variance that a report adds to a clipped reward: about ``2 * scale**2``."""
        return self.mean_variance(1)

    def mean_scale(self, count: int) -> float:
        """Return the Laplace scale of the noise that `privatize_mean` adds to `count` rewards."""
        return self.scale / checks.integer("count", count, at_least=1)

    def mean_variance(self, count: int) -> float:
        """Return the most variance that `privatize_mean` adds to the mean of `count` rewards."""
        count = checks.integer("count", count, at_least=1)
        # Each reward's rounding is a coin toss between two points one step apart.
        return 2 * self.mean_scale(count) ** 2 + self.step**2 / (4 * count)

    def privatize_mean(self, rewards: ArrayLike, *, rng: Any = None) -> float:
        """Return one private report of the rewards' mean (the paper's model M2).

        The noise of a single report is added to the rewards' sum, so it falls as 1 / count.
        The guarantee is for each reward alone, and takes the count as public.

        Parameters
        ----------
        rewards : array_like
            At least one reward, in any shape. Each is clipped to `bounds` before averaging.
        rng : seed or numpy.random.Generator, optional
            For simulation only: a report made with any `rng` is **not private**.

        Returns
        -------
        float
            Its expectation is the mean of the clipped rewards.

        Raises
        ------
        ValueError
            If `rewards` is empty or holds a NaN. Nothing is released, and `rng` is not advanced.

        Examples
        --------
        >>> import rbl
        >>> mechanism = rbl.Laplace(1, bounds=(0, 1))
        >>> round(mechanism.privatize_mean([0, 1, 1, 7] * 10_000), 2)
        0.75
        >>> mechanism.mean_scale(40_000)
        2.5e-05
        """
        array = arrays.real("rewards", rewards, keep_single=True)
        if array.size == 0:
            raise ValueError("rewards is empty, so it has no mean")
        _refuse_missing(array)
        sampler = _Sampler(self, rng, array.size)
        # Changing one reward moves this integer by at most `_levels`, whatever the count.
        total = sum(_exact_sum(sampler.levels(chunk, self._levels)) for _, chunk in _chunks(array))
        total += int(sampler.noise(1, self._shift)[0])
        return total / array.size * self.step + self.bounds[0]

    @cached_property
    def _shift(self) -> int:
        """log2(t), such that both t and m are at least 2**_GRID_BITS where the kernel allows."""
        exponent = math.frexp(self.epsilon)[1] - 1  # floor(log2(epsilon))
        return min(_GRID_BITS + max(0, -exponent), _MAX_SHIFT)

    @cached_property
    def _levels(self) -> int:
        """m. Scaling by a power of two is exact, so the floor is the only rounding."""
        return math.floor(math.ldexp(self.epsilon, self._shift))

    def _randomize(self, sampler: "_Sampler", rewards: Floats, out: Floats) -> None:
        levels = sampler.levels(rewards, self._levels)
        levels += sampler.noise(len(rewards), self._shift)
        np.multiply(levels, self.step, out=out)
        out += self.bounds[0]


@dataclass(frozen=True)
class RandomizedResponse(_Mechanism):
    """The unbiased one-bit mechanism of Duchi, Jordan and Wainwright.

    A reward is clipped to `bounds` and rounded at random, without bias, to one of them. That bit
    is flipped with probability ``1 / (1 + exp(epsilon))``, rounded up to a multiple of 2**-64.
    The report is one of the two `outputs`, placed so that its expectation is the clipped reward.

    The guarantee needs the client to run this itself, without `rng`. It covers the reward's
    value, and not the arm, the fact of reporting or the running time.

    Parameters
    ----------
    epsilon : float
        The privacy loss of one report, from 1e-9 to 1e9. Smaller is more private.
    bounds : (float, float)
        The range (low, high) to which rewards are clipped. Choose it without looking at them.
    backend : {"compiled", "numpy"}, optional
        Both give the same reports for the same seed, so comparisons ignore it.

    See Also
    --------
    Laplace : Less noise for epsilon above 2.3, and a private mean of many rewards.

    Examples
    --------
    >>> import math, rbl
    >>> mechanism = rbl.RandomizedResponse(math.log(3), bounds=(0, 1))
    >>> [round(output, 6) for output in mechanism.outputs]
    [-0.5, 1.5]
    >>> mechanism.privatize(0.3) in mechanism.outputs
    True
    """

    @property
    def outputs(self) -> tuple[float, float]:
        """The only two reports that can be released, lower first. They enclose `bounds`."""
        margin = self._width * (self._threshold / (2**64 - 2 * self._threshold))
        return self.bounds[0] - margin, self.bounds[1] + margin

    @property
    def variance(self) -> float:
        """The most variance that a report adds, which it does midway between the bounds."""
        low, high = self.outputs
        return ((high - low) / 2) ** 2

    @cached_property
    def _threshold(self) -> int:
        """The flip's probability in units of 2**-64, rounded up. It is 1 from epsilon = 45 on."""
        exact = decimal.Context(prec=60, rounding=decimal.ROUND_FLOOR, Emin=-99, Emax=99, traps=[])
        # exp() rounds to nearest, so its predecessor is below the true odds.
        odds = exact.next_minus(exact.exp(decimal.Decimal.from_float(min(self.epsilon, 45.0))))
        numerator, denominator = odds.as_integer_ratio()
        return 2**64 * denominator // (numerator + denominator) + 1

    def _randomize(self, sampler: "_Sampler", rewards: Floats, out: Floats) -> None:
        bits = sampler.levels(rewards, 1)
        bits ^= sampler.flips(len(rewards), self._threshold)
        np.take(self.outputs, bits, out=out, mode="clip")


class _Sampler:
    """The kernels, bound to the bounds, the source of randomness and the threads of one call."""

    def __init__(self, mechanism: _Mechanism, rng: Any, size: int) -> None:
        self._kernels = kernels(mechanism.backend)
        self._bounds = mechanism.bounds
        self._rng = None if rng is None else checks.generator(rng)
        self._threads = resources.thread_count() if size > _THREADED_SIZE else 1

    def levels(self, rewards: Floats, levels: int) -> Integers:
        return self._kernels.round_to_grid(rewards, *self._bounds, levels, self._rng, self._threads)

    def noise(self, n: int, shift: int) -> Integers:
        return self._kernels.discrete_laplace(n, shift, self._rng, self._threads)

    def flips(self, n: int, threshold: int) -> Integers:
        return self._kernels.bernoulli(n, threshold, self._rng, self._threads)


def _chunks(array: NDArray[Any]) -> Iterator[tuple[int, Floats]]:
    """Yield the entries in C order as contiguous float64, each run with its position."""
    entries = array.reshape(-1) if array.ndim == 1 or array.flags.c_contiguous else array.flat
    for start in range(0, array.size, _CHUNK):
        yield start, np.ascontiguousarray(entries[start : start + _CHUNK], np.float64)


def _refuse_missing(array: NDArray[Any]) -> None:
    for start, chunk in _chunks(array):
        missing = np.isnan(chunk)
        if missing.any():
            index = np.unravel_index(start + missing.argmax(), array.shape)
            where = f"[{', '.join(map(str, index))}]" if index else ""
            raise ValueError(
                f"rewards{where} is NaN or missing, so nothing was released. "
                "Replace it with a fixed value within the bounds"
            )


def _exact_sum(levels: Integers) -> int:
    """Sum a chunk of non-negative integers: in two halves if the whole could overflow."""
    if int(levels.max()) * len(levels) < 2**63:
        return int(levels.sum())
    return (int((levels >> 32).sum()) << 32) + int((levels & 0xFFFFFFFF).sum())
