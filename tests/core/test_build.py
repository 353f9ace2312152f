"""The shape of `rbl._core`: its rebuilds, its imports and its twins."""

import graphlib
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import rbl._core

ROOT = Path(__file__).parents[2]
FAMILIES = [
    found.name for found in pkgutil.iter_modules(rbl._core.__path__) if found.name != "base"
]


def test_an_extension_depends_on_the_headers_that_it_reaches_indirectly(tmp_path, monkeypatch):
    files = {
        "a/top.pyx": '#include "a/first.h"\nfrom rbl._core.b cimport (\n    inlined,\n)',
        "a/first.h": '#include "b/second.h"',
        "b/second.h": '#include "third.h"',
        "b/third.h": '#include "a/first.h"',
        "b/inlined.pxd": "from rbl._core.b.deeper cimport f",
        "b/deeper.pxd": 'cdef extern from "b/fourth.h":',
        "b/fourth.h": "",
        "b/unused.h": "",
    }
    for name, text in files.items():
        path = tmp_path / "rbl/_core" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    built = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("Cython.Build.cythonize", lambda extensions, **_: extensions)
    monkeypatch.setattr("setuptools.setup", built.update)
    runpy.run_path(str(ROOT / "setup.py"))
    (extension,) = built["ext_modules"]
    expected = {f"rbl/_core/{name}" for name in files.keys() - {"a/top.pyx", "b/unused.h"}}
    assert set(extension.depends) == expected


def test_no_kernels_cimport_each_other():
    graph = {}
    for path in (ROOT / "rbl/_core").rglob("*.p[xy][dx]"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for source, names in re.findall(r"from (rbl\S+) cimport (.*)", path.read_text()):
            graph.setdefault(module, set()).add(source)
            graph[module].update(f"{source}.{name}" for name in names.split(", "))
    if not graph:
        pytest.skip("the sources are absent")
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_entry_point_has_a_twin(family):
    compiled = importlib.import_module(f"rbl._core.{family}")
    twins = importlib.import_module(f"rbl._fallback.{family}")
    assert compiled.__all__ == twins.__all__


def test_the_twins_run_without_any_compiled_code(monkeypatch):
    script = """
import sys
sys.modules["rbl._core"] = None
import numpy as np, rbl
X = np.random.default_rng(0).normal(size=(60, 3))
rbl.robust_mean(X), rbl.spectral_filter(X, 1), rbl.robust_regression(X, X[:, 0])
rbl.optimal_design(X).round(9), rbl.leading_eigenpair(X.T @ X)
rbl.Laplace(1, (0, 1)).privatize([0.5]), rbl.RandomizedResponse(1, (0, 1)).privatize([0.5])
for make in rbl.RobustThompson, rbl.RobustElimination:
    policy = make(X, 500, noise_scale=1, rng=0)
    arms = policy.ask().assignments(0)
    policy.tell(arms, X[arms, 0])
    policy.ask()
"""
    monkeypatch.setenv("RBL_BACKEND", "numpy")
    subprocess.run([sys.executable, "-c", script], check=True)
