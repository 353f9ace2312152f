"""Where rewards come from: the base class and the synthetic environments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rbl import checks
from rbl.simulation._types import Floats, Integers

# Rewards are squared and attacks scale them up, so they must stay far from overflow.
LARGEST_REWARD = 1e100
# Clipping two standard deviations beyond a mean moves that mean by under 1% of one.
_MARGIN = 2.0
# Random rates stay this near 1/2, so that every arm gives both rewards.
_RATE_REACH = 0.4


class Environment(ABC):
    """Arms and their true reward distributions. Subclasses implement `draw`.

    Parameters
    ----------
    arms : array_like, shape (k, d)
        The features that a policy sees.
    means, deviations : array_like, shape (k,)
        The mean and standard deviation of each arm's reward.
    bounds : (float, float)
        The range that a privacy mechanism should clip to.
    names : iterable of str, optional
        One per arm. The default is "arm 0", "arm 1" and so on.

    Attributes
    ----------
    arms, means, deviations, bounds, names
        Copies of the arguments.
    """

    def __init__(
        self,
        arms: ArrayLike,
        means: ArrayLike,
        deviations: ArrayLike,
        bounds: tuple[float, float],
        names: Iterable[str] | None = None,
    ) -> None:
        self.arms = _features(arms)
        count = len(self.arms)
        self.means = _per_arm("means", means, count)
        self.deviations = _per_arm("deviations", deviations, count)
        if self.deviations.min() < 0:
            raise ValueError(f"deviations must be at least 0, got {self.deviations.min():g}")
        self.bounds = checks.interval("bounds", bounds)
        self.names = tuple((f"arm {i}" for i in range(count)) if names is None else map(str, names))
        if len(self.names) != count:
            raise ValueError(f"names has {len(self.names)} entries for {count} arms")

    @property
    def best_arm(self) -> int:
        """The row number of the arm with the highest mean."""
        return int(self.means.argmax())

    @abstractmethod
    def draw(self, pulled: Integers, rng: np.random.Generator) -> Floats:
        """Return one independent reward for each row number in `pulled`."""

    def draw_shifted(self, pulled: Integers, shifts: Floats, rng: np.random.Generator) -> Floats:
        """Draw rewards whose means are moved by `shifts`, for the members of a `Crowd`.

        A reward becomes the end of `bounds` in its shift's direction, just often enough.
        So 0/1 rewards stay 0/1, and no mean leaves `bounds`.
        """
        ends = np.where(shifts < 0, *self.bounds)
        moved = rng.random(len(pulled)) * abs(ends - self.means[pulled]) < abs(shifts)
        return np.where(moved, ends, np.ravel(self.draw(pulled, rng)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(arms={len(self.arms)}, dimension={self.arms.shape[1]})"


class LinearEnvironment(Environment):
    """Rewards ``arms @ theta`` plus Gaussian noise.

    Parameters
    ----------
    arms : array_like, shape (k, d)
    theta : array_like, shape (d,)
    noise : float
        The noise's standard deviation.

    Notes
    -----
    `bounds` is the range of the means, widened by ``2 * noise`` on each side. Clipping to it
    keeps the order of the arms and moves no mean by more than ``0.01 * noise``.

    Examples
    --------
    >>> environment = LinearEnvironment([[1, 0], [0, 1], [1, 1]], [2, -1], noise=0.5)
    >>> environment.best_arm, environment.bounds
    (0, (-2.0, 3.0))
    """

    def __init__(self, arms: ArrayLike, theta: ArrayLike, *, noise: float = 0.3) -> None:
        self.noise = checks.number("noise", noise, above=0, at_most=LARGEST_REWARD)
        features, self.theta, means = _linear_model(arms, theta)
        margin = _MARGIN * self.noise
        bounds = (means.min() - margin, means.max() + margin)
        super().__init__(features, means, np.full(len(means), self.noise), bounds)

    @classmethod
    def random(
        cls, n_arms: int = 50, dimension: int = 5, *, noise: float = 0.3, rng: Any = None
    ) -> Self:
        """Draw the arms and theta uniformly from the unit sphere.

        `bounds` is ``(-1 - 2 * noise, 1 + 2 * noise)`` for every instance, so it says nothing
        about theta and one mechanism serves a whole study.

        Examples
        --------
        >>> LinearEnvironment.random(20, 3, rng=0)
        LinearEnvironment(arms=20, dimension=3)
        """
        n_arms = checks.integer("n_arms", n_arms, at_least=1)
        dimension = checks.integer("dimension", dimension, at_least=1)
        checks.require_memory(
            f"an environment of {n_arms:,} arms in {dimension:,} dimensions",
            n_arms * (24 * dimension + 100),
        )
        points = checks.generator(rng).standard_normal((n_arms + 1, dimension))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        environment = cls(points[1:], points[0], noise=noise)
        reach = 1 + _MARGIN * environment.noise
        environment.bounds = (-reach, reach)
        return environment

    def draw(self, pulled: Integers, rng: np.random.Generator) -> Floats:
        """Return one independent reward for each row number in `pulled`."""
        return self.means[pulled] + self.noise * rng.standard_normal(len(pulled))

    def draw_shifted(self, pulled: Integers, shifts: Floats, rng: np.random.Generator) -> Floats:
        """Draw rewards, and add `shifts`."""
        return self.draw(pulled, rng) + shifts


class BinaryEnvironment(Environment):
    """Rewards of 1 with probability ``arms @ theta``, and 0 otherwise.

    Parameters
    ----------
    arms : array_like, shape (k, d)
    theta : array_like, shape (d,)

    Examples
    --------
    >>> BinaryEnvironment(np.eye(3), [0.02, 0.03, 0.01]).best_arm
    1
    """

    def __init__(self, arms: ArrayLike, theta: ArrayLike) -> None:
        features, self.theta, means = _linear_model(arms, theta)
        rates = means.clip(0, 1)
        if (outside := np.flatnonzero(abs(means - rates) > 1e-12)).size:
            raise ValueError(
                f"arms @ theta must be a probability, but it is {means[outside[0]]:g} "
                f"for arm {outside[0]}"
            )
        super().__init__(features, rates, np.sqrt(rates * (1 - rates)), (0, 1))

    @classmethod
    def random(cls, n_arms: int = 50, dimension: int = 5, *, rng: Any = None) -> Self:
        """Map the means of `LinearEnvironment.random` to rates from 0.1 to 0.9.

        The arms gain a first column of ones.

        Examples
        --------
        >>> BinaryEnvironment.random(20, 3, rng=0)
        BinaryEnvironment(arms=20, dimension=4)
        """
        sphere = LinearEnvironment.random(n_arms, dimension, rng=rng)
        arms = np.column_stack([np.ones(len(sphere.arms)), sphere.arms])
        return cls(arms, np.append(0.5, _RATE_REACH * sphere.theta))

    def draw(self, pulled: Integers, rng: np.random.Generator) -> Floats:
        """Return one independent reward for each row number in `pulled`."""
        return (rng.random(len(pulled)) < self.means[pulled]).astype(np.float64)


def _features(arms: ArrayLike) -> Floats:
    features = checks.array("arms", arms, ndim=2)
    if (rows := np.flatnonzero(~np.isfinite(features).all(axis=1))).size:
        raise ValueError(f"arms must be finite and not missing, but row {rows[0]} is not")
    return features


def _moderate(name: str, values: ArrayLike) -> Floats:
    vector = checks.array(name, values, ndim=1)
    if not (abs(vector) <= LARGEST_REWARD).all():
        raise ValueError(f"{name} must be finite and at most {LARGEST_REWARD:g} in size")
    return vector


def _per_arm(name: str, values: ArrayLike, count: int) -> Floats:
    vector = _moderate(name, values)
    if len(vector) != count:
        raise ValueError(f"{name} has {len(vector)} entries for {count} arms")
    return vector


def _linear_model(arms: ArrayLike, theta: ArrayLike) -> tuple[Floats, Floats, Floats]:
    features, coef = _features(arms), _moderate("theta", theta)
    if len(coef) != features.shape[1]:
        raise ValueError(f"theta has {len(coef)} entries, but arms has {features.shape[1]} columns")
    with np.errstate(over="ignore", invalid="ignore"):
        return features, coef, _moderate("arms @ theta", features @ coef)
