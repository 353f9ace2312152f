"""The figures behind the arms' posterior, which both backends read."""

from typing import NamedTuple

from rbl._base.arrays import Floats

# An arm's variance is credited with reports that it has not had.
TYPICAL_REPORTS = 5.0  # of the declared variance, or else the pooled one
LARGE_REPORTS = 2.0  # of the size that carries all arms' variance
MOST_BORROWED = 1.0  # pooled variances that those can add
DECLARED_EVENTS = 3.0  # the weight of a declared variance: about the clicks that would replace it

# The prior on tau, the standard deviation of the means around a linear model.
TAU_SHARES = (0.0, 1.0, 1 / 3, 1 / 9, 1 / 27, 1 / 81)  # of the largest
TAU_CHANCES = (1.0, 0.04, 0.22, 0.4, 0.2, 0.14)  # at even odds against the linear model
# No model is exact, and the more reports there are, the more deviations they can tell from none.
EVEN_ODDS_REPORTS, LEAST_ODDS, MOST_ODDS = 200.0, 0.25, 3.0
# With few more arms than dimensions, features save few pulls and are hard to test. So the largest
# tau keeps the chance INSURANCE * exp(-(spare arms / FEW_SPARE)^2), whatever the reports say.
INSURANCE, FEW_SPARE = 0.4, 4.0
NEGLIGIBLE = 1e-6  # the chance of a tau
RESOLUTION = 1e-13  # the least error of a mean, as a share of the largest mean
HOPELESS = 5.0  # standard errors behind the leader: one draw in three million
SPARE_NORMALS = 32  # past the last one used, for a vector loop to read

# The check of an arm of few reports against the other arms.
STRAIN = 3.5  # standard errors from the least-squares fit, within which nothing is checked
ROUNDS = 15  # of reweighting towards least absolute deviations
FARTHEST_MEAN = 1e6  # times the means' usual distance from their median


class Components(NamedTuple):
    """A mixture of normals, with one row for each. Its weights are the `chances`."""

    chances: Floats
    means: Floats  # per arm
    borrowed: Floats  # per arm: the share of its mean that comes from the linear fit
    own: Floats  # per arm: the standard deviation of what it shares with no other
    roots: Floats  # of the covariance of theta and the level
