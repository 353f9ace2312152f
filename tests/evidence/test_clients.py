"""The two client models."""

import numpy as np
import pytest

from rbl._evidence import paper
from rbl._evidence.clients import PerArm
from rbl._evidence.noise import Noise

NOISE = Noise(3.0, None, None, 1000, 0.05)


@pytest.mark.parametrize(("nu", "nu_m"), [(0.01, 10), (None, 250), (1, 400)])
def test_the_width_of_means_uses_nu_times_m(nu, nu_m):
    width = PerArm(NOISE, "numpy").paper_width(2, 2, np.array([400, 600]), nu, 0.1)
    assert width == pytest.approx(3 * paper.width_per_arm(2, 2, nu_m, 0.1, np.inf, 0.05))
