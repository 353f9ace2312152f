"""The twins of `rbl._core.sources`."""

from rbl._fallback.sources.mixture import deviates, fit_mixture, log_odds
from rbl._fallback.sources.scores import project, score_axes, score_sum

__all__ = ["deviates", "fit_mixture", "log_odds", "project", "score_axes", "score_sum"]
