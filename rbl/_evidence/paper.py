"""The elimination widths of the paper's Algorithm 1, as printed.

They are for noise of scale 1 and rewards of sensitivity 2: multiply them by `Noise.unit`.
"""

from math import log, sqrt


def width_per_reward(d: int, size: int, alpha: float, epsilon: float, delta: float) -> float:
    """Return gamma under model M1. `size` is the batch's q^i."""
    tail, level = log(size / delta), log(1 / delta)
    corruption = sqrt(d) * (sqrt(tail) + tail / epsilon) * (sqrt(alpha) + alpha * sqrt(d))
    return corruption + alpha + sqrt(d * level / size) * (1 + sqrt(level) / epsilon)


def width_per_arm(
    d: int, k: int, pulls: float, alpha: float, epsilon: float, delta: float
) -> float:
    """Return gamma under model M2, for k reports of at least `pulls` = nu m rewards each."""
    tail, level = log(k / delta), log(1 / delta)
    sampling = sqrt(d * level / pulls) * (1 + sqrt(level / pulls) / epsilon)
    size = 1 + sqrt(tail / pulls) + tail / (pulls * epsilon)
    return sampling + 2 * d * size * (sqrt(k * alpha) + sqrt(alpha * level)) + alpha
