"""Decide which rows are false, and name the assumption that the data contradict, if any."""

import math
from typing import NamedTuple

from rbl._base.arrays import Floats
from rbl._base.residuals import Rule
from rbl._estimators.regression import (
    doubts,
    errors,
    filter,
    long_tails,
    noise_level,
    remote,
    shapes,
    stated_scale,
)
from rbl._estimators.regression.filter import Chooser, Fit, Window
from rbl._estimators.regression.remote import Remote
from rbl._estimators.regression.shard import Sample, Shard, Table

_SAMPLE_ROWS = 240, 1000  # the least and the most, unless the rank or `contamination` asks for more
_SAMPLE_SHARE = 1 / 50  # between those; the start then costs a fraction of one sweep
_ROWS_PER_COLUMN = 12, 30  # more for more columns, so that no category is drawn mostly false
_MOST_TRIED_RANK = 10  # beyond it, few random subsets are free of false rows
_TRIALS = 14  # subsets free of false rows to expect, if a quarter of the rows are false
_OVERCUT = 1.1  # removals per false row, as some clean ones go with them
_VALLEY_BINS, _SPIKE_VALLEY_BINS = 4, 12  # a factor of 1.4; or of 2.8, as between two prices
_SHARP = 50  # sampled rows a column: with fewer, the start's own error blurs the residuals
_PLAIN_ROWS, _PLAIN_SHIFT = 500, 0.4  # the least, and the most blur in scales, for a single sweep
_PLAIN_Z = 2.5  # standard errors of skewness and kurtosis
_MATERIAL = 0.4  # standard errors, beyond the largest change that chance gives a coefficient
_UNEVEN_LOSS = 1.3  # some direction lost this many times more than the rows as a whole


class Settings(NamedTuple):
    """The caller's assumptions."""

    contamination: float
    noise_scale: float | None
    precision: float  # the relative rounding error of the input
    seed: int
    n: int  # the finite responses, with any too large to take part
    rank: int  # of their rows
    may_taper: bool  # whether the fit may weigh down long tails


class Verdict(NamedTuple):
    """A fit of the rows that the table now keeps."""

    fit: Fit
    problem: str = ""
    scale_held: bool = False  # whether the data agree with `noise_scale`
    spread: float | None = None  # of the inliers, if the table no longer holds their responses


def chance_allowance(contamination: float, n: int) -> int:
    """Return how many of n rows may be removed before `contamination` looks wrong."""
    expected = contamination * n
    return math.ceil(_OVERCUT * expected + 3 * math.sqrt(expected))


def judge(table: Table, settings: Settings) -> Verdict:
    """Filter a whitened table."""
    rank = table.basis.shape[1]
    size = _sample_size(table.n, rank, settings.contamination)
    sample = table.sample(size, settings.seed)
    trials = math.ceil(_TRIALS / 0.75**rank) if rank <= _MOST_TRIED_RANK else 0
    coef, scale, survey = table.kernels.robust_start(*sample, trials, settings.seed, table.threads)
    allowed = chance_allowance(settings.contamination, settings.n)
    if far := remote.find(table, survey, allowed):
        table.judge_by("remote", far)
    if settings.noise_scale is not None:
        fit = _within_reach(table, coef, max(scale, settings.noise_scale), rank)
        fit = _sharpened(table, fit, rank, sample)
        if held := _by_stated_scale(table, fit, rank, settings, far, settings.n - allowed):
            return Verdict(held, scale_held=True)
        if far:
            table.judge_by("remote", far)
    # The data's own scale also serves when `noise_scale` fails, so that they are not stripped bare.
    step, spiked = noise_level.tied_step(table, sample, allowed)
    width = _SPIKE_VALLEY_BINS if spiked else _VALLEY_BINS
    choose = filter.by_valleys(table, step, width, 1 - settings.contamination)
    fit = _within_reach(table, coef, max(scale, step), rank)
    if not far and _is_plain(table, fit, coef, choose, settings.n - allowed, settings.precision):
        return Verdict(fit)
    first, fit = fit, _sharpened(table, fit, rank, sample)
    fit, window = _settled(filter.settle(table, fit, rank, settings.precision, choose))
    uneven = fit.sums.kept < table.n and fit.inflation * fit.sums.kept > _UNEVEN_LOSS * table.n
    if uneven and (scales := noise_level.group_scales(table, sample, fit, settings.seed)):
        table.judge_by("groups", scales)
        fit = _sharpened(table, _within_reach(table, fit.coef, fit.unit, rank), rank, sample)
        fit, window = _settled(filter.settle(table, fit, rank, settings.precision, choose))
    if far:
        fit = remote.readmit(table, far, fit, window, rank)
    copy = None if step else _find_copy(fit, window, settings)
    if copy:
        fit = _without(copy, table, fit, window, rank)
    removed = settings.n - fit.sums.kept
    if removed > allowed:
        return Verdict(
            fit,
            f"{removed} of {settings.n} responses ({removed / settings.n:.1%}) were removed, more "
            f"than contamination={settings.contamination:g} allows: raise it, or if they are "
            f"honest noise, {doubts.REMEDY}",
        )
    if copy:
        return Verdict(fit, "" if copy.certain else doubts.of_copy(copy, removed))
    if settings.may_taper and not step:
        tapered = long_tails.weigh_down(table, fit, window, rank, allowed - removed)
        if tapered:
            return Verdict(tapered[0], spread=tapered[1])
    end = max(-window.low, window.high) * fit.unit / first.unit
    core = None if step else shapes.gaussian_core(first.sums.tally, end, settings.contamination)
    if core and (cut := _by_core(table, fit, coef, core * first.unit, rank, settings, far)):
        return Verdict(cut, doubts.of_core(table.n - cut.sums.kept))
    return Verdict(fit, doubts.of_removals(table, sample, fit, window, spiked, settings.precision))


def _settled(outcome: tuple[Fit, Window] | None) -> tuple[Fit, Window]:
    assert outcome is not None  # a search for valleys never gives up
    return outcome


def _sample_size(n: int, rank: int, contamination: float) -> int:
    per_column = min(max(0.6 * rank, _ROWS_PER_COLUMN[0]), _ROWS_PER_COLUMN[1])
    size = max(min(max(_SAMPLE_SHARE * n, _SAMPLE_ROWS[0]), _SAMPLE_ROWS[1]), per_column * rank)
    # The nearer to a half, the more rows it takes to draw a clean majority.
    return int(size * min(max(0.3 / (0.5 - contamination), 1) ** 2, 16))


def _within_reach(table: Table, coef: Floats, unit: float, rank: int) -> Fit:
    """Fit the rows within a Gaussian's reach of the start."""
    reach = filter.gaussian_reach(table.n)
    return filter.refit(table, Rule(coef, unit, -reach, reach), rank)


def _sharpened(table: Table, fit: Fit, rank: int, sample: Sample) -> Fit:
    """Do that again if the start was rough, so that the first tally is fair."""
    if sample.even >= _SHARP * rank:
        return fit
    reach = filter.gaussian_reach(table.n)
    return filter.refit(table, filter.within(fit, -reach, reach, reach), rank)


def _is_plain(
    table: Table, fit: Fit, start: Floats, choose: Chooser, fewest: int, precision: float
) -> bool:
    """Return whether the first sweep kept Gaussian noise, and removed only rows far beyond it."""
    kept, rank = fit.sums.kept, fit.root.shape[1]
    if kept < max(fewest, _PLAIN_ROWS) or fit.moved * math.sqrt(rank / kept) > _PLAIN_SHIFT:
        return False
    rounding = filter.resolution(fit, precision) / fit.unit
    window = choose(fit, rounding)
    if (
        window is None
        or window.kept != kept
        or not max(0.5, doubts.EXACT * rounding) < window.scale < 2
    ):
        return False
    normal = max(abs(window.skew), abs(window.kurtosis) / 2) < _PLAIN_Z * math.sqrt(6 / kept)
    nearest = fit.sums.nearest - fit.sums.departed @ abs(fit.coef - start) / fit.unit
    return bool(normal and nearest > 2 * filter.gaussian_reach(table.n))


def _by_stated_scale(
    table: Table, fit: Fit, rank: int, settings: Settings, far: Remote | None, fewest: int
) -> Fit | None:
    """Return the fit at `noise_scale`, or None if fewer than `fewest` rows would meet it."""
    assert settings.noise_scale is not None
    choose = stated_scale.by_variance(table, settings.noise_scale, fewest)
    outcome = filter.settle(table, fit, rank, settings.precision, choose)
    if outcome is None:
        return None
    fit, window = outcome
    if far:
        fit = remote.readmit(table, far, fit, window, rank)
    scale, majority = max(window.scale * fit.unit, 1e-300), (table.n + rank + 1) // 2
    if fit.sums.nearest < 10 * window.scale:  # false rows are near, so a copy need not be proven
        copy = shapes.shifted_copy(fit.sums.tally, window.scale, settings.contamination, True)
        fit = _without(copy, table, fit, window, rank) if copy else fit
    if fit.sums.kept == 0:
        return None
    if isinstance(table, Shard):
        fit = stated_scale.trim_rows(table, fit, scale, majority, rank)
    exhausted = fit.sums.kept <= majority < table.n * (1 - settings.contamination)
    return None if fit.sums.kept < fewest or exhausted else fit


def _by_core(
    table: Table,
    fit: Fit,
    start: Floats,
    scale: float,
    rank: int,
    settings: Settings,
    far: Remote | None,
) -> Fit | None:
    """Take the core's deviation for `noise_scale`, unless that moves `fit` only as chance would."""
    stderr, before = errors.estimates(table, fit, None).stderr, table.save()
    fewest = settings.n - chance_allowance(settings.contamination, settings.n)
    if far:
        table.judge_by("remote", far)
    stated = settings._replace(noise_scale=scale)
    cut = _by_stated_scale(
        table, _within_reach(table, start, scale, rank), rank, stated, far, fewest
    )
    if (
        cut
        and (abs(cut.coef - fit.coef) > (_MATERIAL + filter.gaussian_reach(rank)) * stderr).any()
    ):
        return cut
    table.restore(before)
    return None


def _find_copy(fit: Fit, window: Window, settings: Settings) -> shapes.Copy | None:
    """Look for a shifted copy of the noise, if the rows kept are skewed or those removed near."""
    near = fit.sums.nearest < 2 * max(-window.low, window.high) < 10 * window.scale
    if not near and abs(window.skew) * math.sqrt(window.kept / 6) < shapes.SKEW_Z:
        return None
    copy = shapes.shifted_copy(fit.sums.tally, window.scale, settings.contamination, False)
    return copy and copy._replace(low=max(copy.low, window.low), high=min(copy.high, window.high))


def _without(copy: shapes.Copy, table: Table, fit: Fit, window: Window, rank: int) -> Fit:
    centre = copy.centre
    for _ in range(filter.MOST_SWEEPS):
        rule = filter.within(fit, centre + copy.low, centre + copy.high, window.bar)
        fit, centre = filter.refit(table, rule, rank), 0
        if fit.moved <= filter.SETTLED * window.scale:
            break
    return fit
