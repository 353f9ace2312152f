"""Find the sources that lean together. `rbl._estimators.source_filter` calls these in turn.

scores   passes over the reports: the sources' score vectors, their top eigenvectors, and how far
         each source leans along a direction
mixture  given those leanings, tells a crowd of honest sources from a group that is shifted
"""

from rbl._core.sources.mixture import deviates, fit_mixture, log_odds
from rbl._core.sources.scores import project, score_axes, score_sum

__all__ = ["deviates", "fit_mixture", "log_odds", "project", "score_axes", "score_sum"]
