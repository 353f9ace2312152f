"""Each kernel against its NumPy twin, on every instruction set."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rbl._core.regression as compiled
import rbl._fallback.regression as twins
from rbl._base.residuals import Rule
from rbl._core.linalg.whitening import whiten


def agree(first, second):
    for mine, theirs in zip(first, second, strict=True):
        assert_allclose(mine, theirs, rtol=1e-7, atol=1e-9)


@given(
    seed=st.integers(0, 10**6), n=st.integers(25, 300), d=st.integers(1, 19), form=st.integers(0, 2)
)
def test_passes(instructions, seed, n, d, form):
    rng = np.random.default_rng(seed)
    rows = rng.standard_t(3, (n, d))
    rows = [rows, np.asfortranarray(rows), rows.astype(np.float32)][form]
    values = np.where(rng.random(n) < 0.1, np.nan, rng.standard_t(2, n))
    basis, coef, weights = whiten(rows, None, 1), rng.normal(0, 0.1, d), rng.normal(size=n)
    scales, before = rng.choice([1.0, 3.0], n), rng.random(n) < 0.8
    rule = Rule(coef, 0.7, -3, 5, basis, 1.0, 0.2, 2.0)

    def run(kernels):
        kept, leverage = before.copy(), kernels.row_leverages(rows, basis, 1)
        return (
            leverage,
            *kernels.sweep(rows, values, basis, leverage, scales, rule, kept, 1),
            kept,
            kernels.moments(rows, basis, weights, 1),
            *kernels.influence(rows, values, kept, coef, 0.7, basis, 1),
            *kernels.influence(rows, values, kept, coef, 0.7, 1 + coef, 1),
        )

    agree(run(compiled), run(twins))


@pytest.mark.parametrize("n", [15, 200, 5000])
@pytest.mark.parametrize("tail", ["none", "shifted", "both ways", "every size"])
def test_cuts(n, tail):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        values, bad = rng.standard_t(3 + 4 * seed, n), rng.random(n) < 0.1
        false = {"none": values, "shifted": values + 7, "both ways": 10 * values}
        values = np.where(bad, false.get(tail, rng.lognormal(2, 2, n)), values)
        rows, rule = np.ones((n, 1)), Rule(np.zeros(1), 1, -3, 3)
        tally = compiled.sweep(rows, values, np.eye(1), values, None, rule, bad, 1)[0]
        agree(*(kernels.find_cuts(tally, 2, 0.01, 4, 0.9) for kernels in (compiled, twins)))


def test_the_inverse_root_against_lapack():
    rows = np.random.default_rng(0).normal(size=(40, 11))
    root, bound = compiled.inverse_root(rows.T @ rows)
    assert_allclose(root @ root.T, np.linalg.inv(rows.T @ rows), atol=1e-12)
    assert np.linalg.eigvalsh(root @ root.T)[-1] <= bound
    assert compiled.inverse_root(np.ones((2, 2)) - np.eye(2))[1] == np.inf


@pytest.mark.parametrize("trials", [0, 40])
def test_the_start(instructions, trials):
    rng = np.random.default_rng(1)
    rows = np.column_stack([np.ones(400), rng.normal(size=(400, 3))])
    values, leverage = rows.sum(axis=1) + rng.normal(size=400), rng.random(400)
    rows[::10, 1] += 100
    draws = [k.sample_rows(values, leverage, 0.5, 0.9, 2**64 - 9) for k in (compiled, twins)]
    assert_array_equal(draws[0][0], draws[1][0])
    picked, even = draws[0]
    starts = [
        k.robust_start(rows[picked], values[picked], even, trials, 7, 1) for k in (compiled, twins)
    ]
    agree(*starts)
    assert_allclose([*starts[0][0], starts[0][1]], 1, atol=0.3)
