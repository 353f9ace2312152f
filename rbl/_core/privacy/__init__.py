"""Exact samplers for local privacy: samplers draws on a NumPy generator or on entropy.h."""

from rbl._core.privacy.samplers import bernoulli, discrete_laplace, round_to_grid

__all__ = ["bernoulli", "discrete_laplace", "round_to_grid"]
