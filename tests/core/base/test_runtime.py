"""What holds for every kernel: threads, forks, Ctrl-C, memory and the backend switch."""

import ctypes
import importlib
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import rbl
from rbl._base import resources

KERNELS = {
    "spectral_filter": lambda X: rbl.spectral_filter(X, 1, rng=0).mean,
    "robust_mean": lambda X: rbl.robust_mean(X, rng=0).mean,
    "robust_regression": lambda X: rbl.robust_regression(X, responses(len(X)), rng=0).coef,
    "optimal_design": lambda X: rbl.optimal_design(X, tol=0.1).weights,
}
FAMILIES = dict(zip(KERNELS, ["mean", "mean", "regression", "design"], strict=True))
every_kernel = pytest.mark.parametrize("name", KERNELS)


@cache
def rows(n=30_000, d=60):
    X = np.random.default_rng(0).normal(size=(n, d))
    X[: n // 50, 0] += 30
    return X


@cache
def responses(n):
    return np.random.default_rng(1).normal(size=n) + 50 * (np.arange(n) % 10 == 0)


def call(name):
    return KERNELS[name](rows())


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.delenv("RBL_BACKEND", raising=False)


@every_kernel
def test_results_do_not_depend_on_threads_or_on_other_callers(name, monkeypatch):
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    alone = call(name)
    monkeypatch.setenv("RBL_NUM_THREADS", "3")
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(call, [name] * 3):
            assert_array_equal(result, alone)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_does_not_hang(monkeypatch):
    monkeypatch.setenv("RBL_NUM_THREADS", "2")
    expected = [call(name) for name in KERNELS]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_equal(pool.map_async(call, KERNELS).get(timeout=120), expected)


@every_kernel
def test_a_kernel_lets_other_threads_run(name, monkeypatch):
    # With forced switching off, this thread gets a turn only while the GIL is released. A kernel
    # that holds it gives a few turns at most, when NumPy allocates.
    calls, running = [], []

    def watched(entry):
        def call(*args, **options):
            running.append([0])
            try:
                return entry(*args, **options)
            finally:
                calls.extend(running.pop())

        return call

    family = importlib.import_module(f"rbl._core.{FAMILIES[name]}")
    for entry in family.__all__:
        monkeypatch.setattr(family, entry, watched(getattr(family, entry)))
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    before, X = sys.getswitchinterval(), rows(100_000, 120)
    sys.setswitchinterval(1000)
    try:
        for _ in range(10):  # a busy machine may starve this thread once
            worker = threading.Thread(target=KERNELS[name], args=(X,))
            worker.start()
            while worker.is_alive():
                for turns in running:
                    turns[0] += 1
                worker.join(0.0001)
            if max(calls) > 20:
                break
    finally:
        sys.setswitchinterval(before)
    assert max(calls) > 20


@pytest.mark.parametrize("name", [*KERNELS, "leading_eigenpair"])
def test_a_signal_unwinds_a_running_kernel(name):
    X = rows(6000, 1500)
    kernel = KERNELS.get(name, lambda X: rbl.leading_eigenpair(matrix, tol=1e-14))
    matrix = np.diag(np.linspace(1, 2, 2000) ** 0.01)

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for step in range(100):  # ever later, until one lands past the input checks
            with pytest.raises(KeyboardInterrupt) as caught:
                signal.setitimer(signal.ITIMER_REAL, 0.01 * 1.5**step)
                kernel(X)
            if any(str(entry.path).endswith(".pyx") for entry in caught.traceback):
                break
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert KERNELS["robust_mean"](np.ones((3, 1))) == 1


def peak_growth(work):
    """Return the bytes by which `work` raises resident memory, whoever allocates them."""

    def peak():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    if "asan" in os.environ.get("LD_PRELOAD", ""):
        pytest.skip("the sanitizer holds on to freed memory")
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be used again unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except (AttributeError, OSError):
        pytest.skip("needs Linux and glibc")
    before = peak()
    work()
    return peak() - before


@every_kernel
@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F")])
def test_the_input_is_not_copied(name, dtype, order):
    X = np.asarray(rows(100_000, 120), dtype=dtype, order=order)
    responses(len(X))
    assert peak_growth(lambda: KERNELS[name](X)) < 0.75 * 4 * X.size


@pytest.mark.parametrize(
    "function",
    [
        rbl.robust_mean,
        rbl.optimal_design,
        rbl.leading_eigenpair,
        lambda X: rbl.spectral_filter(X, 1),
        lambda X: rbl.robust_regression(X, X[:, 0]),
        lambda X: rbl.RobustThompson(X, 10, noise_scale=1),
    ],
)
@pytest.mark.parametrize("dtype", [float, int])
def test_a_size_that_cannot_fit_is_refused(function, dtype):
    with pytest.raises(MemoryError, match="GiB of memory"):
        function(np.broadcast_to(dtype(1), (10**6, 10**6)))


def test_thread_limits_are_respected(monkeypatch):
    monkeypatch.delenv("RBL_NUM_THREADS", raising=False)
    if resources._blas_thread_getter():
        with threadpool_limits(1):
            assert resources.thread_count() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert resources.thread_count() == 1
    monkeypatch.setenv("RBL_NUM_THREADS", "5")
    assert resources.thread_count() == 5
    monkeypatch.setenv("RBL_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="RBL_NUM_THREADS"):
        rbl.robust_mean([[1.0]])


def test_a_missing_extension_never_falls_back_silently(monkeypatch):
    monkeypatch.setitem(sys.modules, "rbl._core.mean", None)
    with pytest.raises(ImportError, match="backend='numpy'"):
        rbl.robust_mean([[1.0]])
    monkeypatch.setenv("RBL_BACKEND", "numpy")
    assert rbl.robust_mean([[1.0]]).mean == 1


def test_show_config_and_a_light_import(tmp_path):
    script = "import sys, rbl; rbl.show_config(); print(*sys.modules)"
    environment = os.environ | {"RBL_SIMD": "baseline", "RBL_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path)
    *lines, modules = output.decode().splitlines()
    assert {"backend: compiled", "vector instructions: baseline", "threads: 1"} <= set(lines)
    assert any(line.startswith("BLAS: ") for line in lines)
    assert not {"sklearn", "matplotlib", "pandas", "dask"} & set(modules.split())
