"""Which arms inform one another."""

import numpy as np
import pytest

from rbl._evidence.features import Features
from rbl._evidence.posterior import Span

LINE = [[1, 0], [1, 1], [1, 2]]


@pytest.mark.parametrize(
    ("arms", "alone", "rank"),
    [
        (np.eye(3), [1, 1, 1], 3),
        ([[1, 1], [1, -1]], [1, 1], 2),
        (LINE, [0, 0, 0], 2),
        ([[0], [1], [2]], [1, 0, 0], 2),
        ([[1, 0, 0], [1, 1, 0], [1, 2, 0], [1, 3, 1]], [0, 0, 0, 1], 3),
    ],
)
def test_an_arm_is_alone_if_no_others_determine_it(backend, arms, alone, rank):
    features = Features.of(np.array(arms, dtype=float), False, backend)
    assert (features.alone.tolist(), features.rank) == (alone, rank)
    shared = features.shared
    np.testing.assert_allclose(shared.T @ shared, np.eye(shared.shape[1]), atol=1e-12)


def test_linear_means_put_a_row_of_zeros_at_zero(backend):
    assert not Features.of(np.array([[0.0], [1], [2]]), True, backend).alone.any()


@pytest.mark.parametrize(
    ("reported", "known"), [([0, 0, 0], [0, 0, 0]), ([0, 1, 0], [0, 1, 0]), ([1, 1, 0], [1, 1, 1])]
)
def test_an_arm_is_known_in_the_span_of_the_reported_ones(backend, reported, known):
    features = Features.of(np.array(LINE, dtype=float), False, backend)
    assert Span.of(features, np.array(reported, dtype=bool), backend).known.tolist() == known
