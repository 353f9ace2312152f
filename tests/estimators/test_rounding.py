"""Rounding a design keeps the total, the span, and as much of its efficiency as it can."""

import itertools

import numpy as np
import pytest

import rbl


def all_counts(size, n):
    choices = itertools.combinations_with_replacement(range(size), n)
    return np.array([np.bincount(pulls, minlength=size) for pulls in choices])


def determinants(arms, counts):
    return np.linalg.det((arms.T * counts[..., None, :]) @ arms)


@pytest.mark.parametrize("seed", range(5))
def test_few_pulls_come_near_the_best_choice_from_the_support(seed, backend):
    arms = np.random.default_rng(seed).standard_normal((60, 4))
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    design = rbl.optimal_design(arms, backend=backend)
    assert len(design.support) > 6
    for n in (4, 5, 6):
        best = determinants(arms[design.support], all_counts(len(design.support), n)).max()
        assert (determinants(arms, design.round(n)) / best) ** (1 / 4) > 0.99


def test_few_pulls_find_the_hadamard_weighing(backend):
    arms = np.array(list(itertools.product([0, 1], repeat=7)))
    counts = rbl.optimal_design(arms, tol=1e-9, backend=backend).round(7)
    assert determinants(arms, counts) == pytest.approx(32**2)


def test_every_total_spans_dependent_and_badly_scaled_arms(backend):
    rng = np.random.default_rng(0)
    arms = rng.standard_normal((200, 6)) @ rng.standard_normal((6, 9))
    design = rbl.optimal_design(arms * np.logspace(-40, 40, 9), backend=backend)
    for n in range(6, len(design.support) + 3):
        counts = design.round(n)
        assert counts.sum() == n
        assert np.linalg.matrix_rank(arms[counts > 0]) == 6


@pytest.mark.parametrize(
    ("n", "error", "message"),
    [
        (2, ValueError, "at least the rank, 3"),
        (3.5, ValueError, "whole"),
        ("4", TypeError, "n must"),
    ],
)
def test_refusals(n, error, message):
    with pytest.raises(error, match=message):
        rbl.optimal_design(np.eye(3)).round(n)
