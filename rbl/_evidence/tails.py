"""Could the removed reports be an honest tail, and would it matter?"""

from dataclasses import dataclass, replace

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.fit import Fit

_CONTRADICTED = 16.0  # a deviance from the declared variance that chance does not reach
_UNDERSTATED = 25.0  # a variance, over the declared one, that a wrong guess can explain
_SKEWED = 1e4  # the same where rewards are never negative, and the tail is a high one
_CLEARLY_WIDER = 2.0  # the least such variance for a tail that is not of that kind
_WILD_SHARE = 0.25  # of a tail's reports: more far wilder ones than this show an attack
_ABSURD = 1e3  # declared deviations, beyond which no report is taken for an honest one
_FEWEST_OVERFLOWS = 3  # before the run is over
_ONE_SIDED = 0.9  # of the impossible reports


@dataclass(frozen=True)
class Tail:
    """What believing a plausible tail would do to `arm`."""

    arm: int
    estimate: float
    believed: float
    would_lead: bool
    deviation: float | None  # of its reports with the tail. None if the tail passes `bounds`


def honest_tail(fit: Fit, active: Integers, final: bool) -> Tail | None:
    """Return a plausible tail whose removal changes the leader, or moves an estimate far."""
    sample, model = fit.sample, fit.model
    if not model.estimator.robust or model.estimator.clients.noise.privacy:
        return None
    tails, overflowed = _plausible(fit, final), _overflows(fit, final)
    if tails is None and overflowed is None:
        return None
    none = np.zeros(sample.n_arms)
    restored, suspects, ratios = tails or (fit.kept, none > 0, none)
    overflowed = none if overflowed is None else overflowed
    other = model.refit(fit, restored)
    if overflowed.any():
        readings, (least, most) = other.readings, model.estimator.clients.noise.mean_range
        total = overflowed * (least - fit.level) + sample.overflowed[1] * (most - least)
        counts = np.maximum(readings.kept + overflowed, 1)
        means = readings.means + (total - overflowed * readings.means) / counts
        other = replace(other, readings=replace(readings, means=means))
    side = model.estimator.clients.noise.delta / 2
    low, high = fit.posterior.interval(side, side)
    moved = np.abs(other.estimate - fit.estimate) * (suspects | (overflowed > 0)) * fit.known
    leader, rival = fit.leader(active), other.leader(active)
    would_lead = leader is not None and rival is not None and rival != leader
    if would_lead and moved[[leader, rival]].any():
        arm = max(leader or 0, rival or 0, key=moved.__getitem__)
    elif (far := moved > (high - low) / 2).any():
        arm = int((moved * far).argmax())
    else:
        return None
    unit = model.estimator.clients.noise.reward_deviation
    deviation = float(unit * np.sqrt(ratios[arm])) if suspects[arm] else None
    estimates = float(fit.estimate[arm]), float(other.estimate[arm])
    return Tail(arm, *estimates, would_lead and arm == rival, deviation)


def tail_margins(fit: Fit) -> Floats:
    """Return how far each arm's estimate would rise, were a plausible tail believed."""
    estimator = fit.model.estimator
    filtered = estimator.robust and not estimator.clients.noise.privacy
    if filtered and (tails := _plausible(fit, final=True)):
        restored, suspects, _ = tails
        return np.maximum(fit.model.refit(fit, restored).estimate - fit.estimate, 0) * suspects
    return np.zeros(fit.sample.n_arms)


def _plausible(fit: Fit, final: bool) -> tuple[Floats, Flags, Floats] | None:
    """Return the weights with plausible tails, their arms, and all arms' relative variances."""
    sample, readings, clients = fit.sample, fit.readings, fit.model.estimator.clients
    noise = clients.noise
    if noise.noise_scale is None or fit.kept is sample.weights:
        return None
    centres = np.where(readings.kept, readings.means, fit.posterior.estimate)
    found = kernels(fit.model.backend).tail_sums(
        sample.values, sample.weights, fit.kept, sample.starts, centres,
        clients.deviations(sample), _ABSURD, bool(noise.bounds),
    )  # fmt: skip
    if found is None:
        return None
    weights, (n, squares, fourths, removed, pull) = found
    n, removed, high_tail = np.maximum(n, 1), np.maximum(removed, 0), pull > 0
    squares = np.maximum(squares, n)
    ratios = squares / n
    deviance = 2 * (squares * np.log(ratios) - squares + n) / np.maximum(fourths / squares, 1)
    skewed = high_tail & (not weights[sample.values < -fit.level].any())
    limit = np.inf if noise.bounds else np.where(skewed, _SKEWED, _UNDERSTATED)
    suspects = (removed > 0) & (ratios <= limit) & (skewed | (ratios >= _CLEARLY_WIDER))
    suspects &= final | ((deviance > _CONTRADICTED) & ~fit.thin)
    if not suspects.any():
        return None
    # Honest tails point one way on all arms, and do not come with far wilder ones.
    evident = removed * (deviance > _CONTRADICTED)
    opposed = min(evident[high_tail].sum(), evident[~high_tail].sum()) > 0
    if (opposed and ratios.max() < _CLEARLY_WIDER) or removed[ratios > limit].sum() > (
        removed[suspects].sum() * _WILD_SHARE
    ):
        return None
    return np.where(suspects[sample.arms], weights, fit.kept), suspects, ratios


def _overflows(fit: Fit, final: bool) -> Floats | None:
    """Return each arm's reports just above `bounds`, unless rewards are only ever at the bounds."""
    sample, bounds = fit.sample, fit.model.estimator.clients.noise.bounds
    if not bounds or len(sample.cells.table) == len(sample.values):
        return None
    overflowed = sample.overflowed[0]
    if overflowed.sum() < (1 if final else _FEWEST_OVERFLOWS):
        return None
    between = fit.kept[(sample.values > bounds[0]) & (sample.values < bounds[1])].any()
    # Lies that fall on both sides of the range are no tail.
    return overflowed if between and overflowed.sum() > _ONE_SIDED * sample.rejected.sum() else None
