"""The twins of `rbl._core.privacy`."""

from rbl._fallback.privacy.samplers import bernoulli, discrete_laplace, round_to_grid

__all__ = ["bernoulli", "discrete_laplace", "round_to_grid"]
