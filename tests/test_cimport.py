"""Compile the downstream example against whichever rbl is installed, and call it."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def sensors(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downstream")
    for name in ("setup.py", "sensors.pyx"):
        shutil.copy(Path(__file__).parents[1] / "examples" / "downstream" / name, folder)
    build = [sys.executable, "setup.py", "build_ext", "--inplace"]
    result = subprocess.run(build, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("sensors")


@pytest.mark.parametrize("as_printed", [False, True])
def test_filters(sensors, as_printed):
    readings = np.random.default_rng(0).normal(size=(1000, 4))
    readings[:100] = 1e4
    readings[0, 0] = np.nan
    mean, sound, converged = sensors.consensus(readings, 1, as_printed)
    assert converged and not sound[:100].any() and sound.sum() > 850
    assert_allclose(mean, readings[sound].mean(axis=0), atol=1e-9)
    assert not sensors.consensus(readings, 1e-6, as_printed)[2]
    with pytest.raises(ValueError, match="bad argument"):
        sensors.consensus(readings, -1, as_printed)
    with pytest.raises(ValueError, match="not finite"):
        sensors.consensus(readings * np.nan, 1, as_printed)


def test_eigenpair(sensors):
    value, vector = sensors.main_axis(np.array([[5.0, 2], [2, 2]]))
    assert_allclose([value, *vector], [6, 0.8**0.5, 0.2**0.5])
    with pytest.raises(ValueError, match="not finite"):
        sensors.main_axis(np.full((2, 2), np.inf))


def test_design(sensors):
    weights, worst = sensors.placement(np.vander(np.linspace(-1, 1, 5), 3))
    assert_allclose([*weights, worst], [1 / 3, 0, 1 / 3, 0, 1 / 3, 3], atol=1e-5)
    with pytest.raises(ValueError, match="not finite"):
        sensors.placement(np.full((2, 2), np.nan))
