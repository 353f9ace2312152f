"""Decide whether a tail that misfits is a group of outliers, or a part of an irregular table."""

from enum import Enum

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._fallback.mean.tail_tests import median

ROWS, ODD_COLUMNS, FAINT = 1024, 8, 1e-9
SKEW, KURTOSIS, ERRORS, FLATTEST, TIES = 0.25, 0.5, 3, -1.5, 0.25
FAR_IF_BELL, FAR_IF_ODD, DENSE, APART = 10, 12, 16, 3.5
NEAR, CLEAR, CLEARER, SEVERAL, TIGHT, FEWEST = 2, 7, 2, 3, 0.1, 4
SMOOTH, FRINGE = 2.5, 10

Verdict = Enum("Verdict", ["GENUINE", "FAR", "ONLY_MISFIT"])


def judge_group(
    Z: Floats,
    deviations: Floats,
    step: float,
    group: Flags,
    whole: Flags,
    steps: Floats,
    ties: Floats,
) -> tuple[Verdict, Floats, float]:
    """Judge the rows in `group` against those outside `whole`, which contains it.

    Also return the group's offset in each column, and its distance.
    """
    inner, others = _spaced(group), _spaced(~whole)
    sizes = np.abs(deviations[inner])
    nearest, fringe, half = sizes.min(), np.sort(sizes)[len(sizes) // FRINGE], median(sizes)
    inner = inner[(fringe <= sizes) & (sizes <= half)]
    along = deviations[others] / np.abs(deviations[inner]).mean()
    apart = (1 - along.mean() * np.sign(deviations[inner]).mean()) ** 2
    in_steps = apart**0.5 * np.abs(deviations[inner]).mean() / step
    apart /= max((((along - along.mean()) ** 4).mean() / 3) ** 0.5, 1e-30)

    mean, steps = Z[others].mean(axis=0), np.maximum(steps, FAINT)
    rest = Z[others] - mean
    squares = rest * rest
    second, third, fourth = (power.mean(axis=0) for power in (squares, squares * rest, squares**2))
    offset = Z[inner].mean(axis=0) - mean
    shifts = offset**2 + (Z[inner].var(axis=0) - second).clip(0)
    shifts /= np.maximum(np.sqrt(fourth / 3), steps**2)
    varies, error = second > FAINT**2, ERRORS * (6 / len(rest)) ** 0.5
    second = np.where(varies, second, 1)
    skew, kurtosis = np.abs(third) / second**1.5, fourth / second**2 - 3
    bell = (skew <= SKEW + error) & (kurtosis >= FLATTEST) & (kurtosis <= KURTOSIS + 2 * error)
    odd = np.where(varies, (ties > TIES) | ~bell, steps > FAINT)

    total = shifts.sum()
    in_odd = 2 * shifts[odd].sum() > total
    if total <= 1:
        return Verdict.GENUINE, offset, total**0.5
    if not in_odd and odd.sum() <= len(odd) // ODD_COLUMNS:
        return Verdict.ONLY_MISFIT, offset, total**0.5
    side = np.sign(deviations[inner]).mean()
    just_inside = (deviations[others] * side >= nearest * (nearest / half)).mean() * (~whole).sum()
    if half <= SMOOTH * nearest and 2 * just_inside >= group.sum():
        return Verdict.GENUINE, offset, total**0.5
    needed = min(FAR_IF_ODD if in_odd else FAR_IF_BELL, DENSE * np.linalg.norm(shifts) / total)
    far = total >= needed**2 and apart >= max(needed, APART) ** 2
    shared = total >= NEAR**2 and total**2 >= SEVERAL * (shifts @ shifts)
    far |= shared and min(apart, in_steps**2) >= max(CLEAR**2, CLEARER * total)
    looseness = (Z[inner].var(axis=0) / np.maximum(second, steps**2))[varies]
    tight = looseness.sum() < TIGHT * len(looseness) and len(inner) >= FEWEST
    far |= shared and tight and apart >= NEAR**2
    return Verdict.FAR if far else Verdict.GENUINE, offset, total**0.5


def _spaced(flags: Flags) -> Integers:
    return np.flatnonzero(flags)[:: -(-int(flags.sum()) // ROWS)]
