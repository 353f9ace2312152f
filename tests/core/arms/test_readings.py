"""The filter on an arm's cells and what is read from them, against twins and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbl._backend.arms import kernels

COMPILED, TWIN = kernels("compiled"), kernels("numpy")


def one_arm(values, weights=None):
    values = np.sort(np.array(values, dtype=float))
    weights = np.ones(len(values)) if weights is None else np.array(weights, dtype=float)
    return values, weights, np.array([0, len(values)])


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 3, -5, 1e6, 1e140]), st.booleans())
def test_both_backends_agree(seed, lie, declared):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 2, 7, 200], 5)
    starts = np.append(0, np.cumsum(sizes))
    groups = [np.sort(rng.normal(size=n) + lie * (rng.random(n) < 0.15)) for n in sizes]
    values, weights = np.concatenate(groups), rng.integers(1, 9, starts[-1]).astype(float)
    results = []
    for family in COMPILED, TWIN:
        kept, near = family.trim(values, weights, starts, 1, 6, 0.5, 4)
        read = family.read(values, kept, starts, 1, 1e4, declared, math.inf)
        tails = family.tail_sums(values, weights, kept, starts, read[1], np.ones(1), 1e3, False)
        results.append([kept, near, *read, *(tails or [])])
    for own, other in zip(*results, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("family", [COMPILED, TWIN])
class TestEachBackend:
    def test_far_lies_go_and_nothing_else(self, family):
        honest = np.random.default_rng(0).normal(size=900)
        values, weights, starts = one_arm([*honest, *[50] * 100])
        kept, near = family.trim(values, weights, starts, 1, 6, 0.5, 4)
        assert (kept.tolist(), near) == ((values < 50).tolist(), 0)

    def test_rare_clicks_with_their_true_deviation_stay(self, family):
        values, weights, starts = one_arm([0, 1], [4975, 25])
        kept, _ = family.trim(values, weights, starts, math.sqrt(0.004), 6, 0.5, 4)
        assert kept.tolist() == [4975, 25]

    def test_many_reports_give_the_textbook_error(self, family):
        values, weights, starts = one_arm([0, 1], [70_000, 30_000])
        n, mean, error, _ = family.read(values, weights, starts, 0.5, 4, False, math.inf)
        assert (n[0], mean[0]) == (100_000, 0.3)
        assert error[0] == pytest.approx(math.sqrt(0.21 / 100_000), rel=1e-3)

    def test_no_click_yet_is_not_no_spread(self, family):
        error = family.read(*one_arm([0], [100]), 0.5, 4, False, math.inf)[2][0]
        assert 0.5 / 100 < error < 3 / 100
