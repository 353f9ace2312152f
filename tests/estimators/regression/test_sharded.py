"""Dask arrays give what the same rows give in memory."""

import os
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbl


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def case(name, n=3000):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(n), rng.normal(size=(n, 3)), np.arange(n) >= n - 60])
    y, options = A.sum(axis=1) + rng.normal(size=n), {}
    if name == "shifted":
        return A, y + 4 * (np.arange(n) < 300), options
    if name == "t3":
        y = rng.standard_t(3, n)
    elif name == "mostly zero":
        y = (rng.random(n) < 0.2) * rng.lognormal(size=n)
    elif name == "noisy group":
        y[-60:] *= 100
    elif name == "regressors":
        A[300:350, 1] += 1000
    elif name == "collinear":
        A[:, 3] = A[:, 1] + 0.1 * A[:, 2]
    elif name == "float32":
        A[:, 3] = A[:, 1] + 0.1 * A[:, 2]
        A = A.astype(np.float32)
    elif name == "scaled":
        A = A * [1e-150, 1, 1e150, 1, 1] + [0, 1e5, 0, 0, 0]
    elif name == "weights":
        options = {"sample_weight": rng.integers(0, 4, n)}
    elif name == "stated":
        options = {"noise_scale": 1.05}
    elif name == "unfiltered":
        options = {"contamination": 0}
    y[:200] = 1e300 if name == "huge" else 500  # the whole of the first shard
    return A, y, options


CASES = ["gross", "huge", "shifted", "t3", "mostly zero", "noisy group", "regressors", "collinear"]
CASES += ["float32", "scaled", "weights", "stated", "unfiltered"]


@pytest.mark.parametrize("name", CASES)
def test_matches_the_fit_in_memory(in_process, name):
    A, y, options = case(name)
    expected = rbl.robust_regression(A, y, rng=0, **options)
    fit = rbl.robust_regression(da.from_array(A, ((200, 0, 1, 2799), 3)), y, rng=0, **options)
    assert isinstance(fit.inliers, da.Array) and "?/3000" in str(fit)
    assert_array_equal(fit.inliers.compute(), expected.inliers)
    assert_allclose([fit.coef, fit.stderr], [expected.coef, expected.stderr], rtol=1e-4)


def test_passes_are_few(in_process):
    A, y, _ = case("gross", n=20_000)
    reads = []
    rows = da.from_array(A, -1).map_blocks(lambda x: reads.append(1) or x, meta=A[:0])
    rbl.robust_regression(rows, da.from_array(y), rng=0)
    assert len(reads) <= 5


def test_missing_responses_and_bad_input(in_process, backend):
    A, y, _ = case("gross")
    y[:200] = np.nan
    rows = da.from_array(A, (200, 5))[:600]
    with pytest.warns(rbl.DataWarning, match="200 of 600"):
        fit = rbl.robust_regression(rows, y[:600], rng=0, backend=backend)
    assert_allclose(fit.coef, np.linalg.lstsq(A[200:600], y[200:600], rcond=None)[0], atol=1e-10)
    with pytest.raises(ValueError, match="sources cannot be used with Dask"):
        rbl.robust_regression(rows, y[:600], sources=np.arange(600))
    with pytest.raises(ValueError, match="y has no finite"):
        rbl.robust_regression(rows[:200], y[:200])
    with pytest.raises(ValueError, match=r"sample_weight.*row 450"):
        rbl.robust_regression(rows, y[:600], sample_weight=1 - 2 * (np.arange(600) == 450))
    A[403, 2] = np.inf
    with pytest.raises(ValueError, match=r"A must be finite.*row 3 .*row 400"):
        rbl.robust_regression(da.from_array(A, (200, 5)), y)


def made_on_workers(shards, rows, d, fuse=None):
    """Return A and y, of coefficients 1 but for the first tenth of the shards, and the honest fit.

    With a `fuse` folder, the worker that is asked for the middle shard a third time dies.
    """

    def make(block_id=None):
        index = block_id[0]
        if fuse and index == shards // 2:
            asked = len(os.listdir(fuse))
            Path(fuse, str(asked)).write_text(str(os.getpid()))
            if asked == 2:
                os._exit(1)
        rng = np.random.default_rng(index)
        block = rng.random((rows, d + 1))
        block[:, d] = block[:, :d].sum(axis=1) + rng.normal(size=rows) + 50 * (index < shards // 10)
        return block

    table = da.map_blocks(make, chunks=((rows,) * shards, (d + 1,)), meta=np.empty((0, 0)))
    honest = table[shards // 10 * rows :]
    return table[:, :d], table[:, d], honest.T @ honest


def test_more_data_than_the_workers_can_hold(cluster):
    A, y, gram = made_on_workers(40, 135_000, 20)
    workers = cluster.scheduler_info()["workers"]
    assert A.nbytes > sum(worker["memory_limit"] for worker in workers.values())
    fit, gram = rbl.robust_regression(A, y, rng=0), gram.compute()
    clean = np.linalg.solve(gram[:20, :20], gram[:20, 20])
    assert np.linalg.norm(fit.coef - 1) <= 1.15 * np.linalg.norm(clean - 1)
    assert fit.converged and not fit.inliers[:135_000].any().compute()
    assert cluster.scheduler_info()["workers"].keys() == workers.keys()  # none was killed


def test_a_worker_restarted_midway_changes_no_digit(cluster, tmp_path):
    expected = rbl.robust_regression(*made_on_workers(10, 2000, 5)[:2], rng=0)
    fit = rbl.robust_regression(*made_on_workers(10, 2000, 5, str(tmp_path))[:2], rng=0)
    assert (tmp_path / "3").read_text() != (tmp_path / "2").read_text()
    assert_array_equal([fit.coef, fit.stderr], [expected.coef, expected.stderr])
    cluster.wait_for_workers(2, timeout=120)
