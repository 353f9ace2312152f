"""robust_mean on Dask arrays: in this process, and on a cluster of two."""

import os
from pathlib import Path

import accuracy_mean
import dask
import dask.array as da
import numpy as np
import pytest

import rbl


@pytest.fixture
def serial():
    with dask.config.set(scheduler="synchronous"):
        yield


def attacked(attack, n=40_000, d=20, law="normal"):
    """Return rows of mean 0 whose first tenth is false."""
    rng = np.random.default_rng(0)
    X = accuracy_mean.clean_rows(law, n, d, rng)[0]
    X[: n // 10] = accuracy_mean.false_rows(attack, n // 10, d, rng)
    return X


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("attack", accuracy_mean.STANDARD)
def test_every_false_row_in_one_shard(serial, attack, variance):
    X = attacked(attack, d=50)
    result = rbl.robust_mean(da.from_array(X, (4000, 50)), variance=variance, rng=0)
    assert result.converged
    assert np.linalg.norm(result.mean) <= 1.15 * np.linalg.norm(X[4000:].mean(axis=0))


@pytest.mark.parametrize("chunks", [(7001, 20), (20_000, 7)])
def test_the_result_describes_the_lazy_inliers(serial, backend, chunks):
    X = attacked("cluster at sqrt(d)", law="correlated") * np.geomspace(1e-3, 1e3, 20) + 1e4
    X[5000, 3], X[6000, 0], X[7000, 1] = np.nan, np.inf, 1e300
    with pytest.warns(rbl.DataWarning, match="2 of the 40000 rows"):
        result = rbl.robust_mean(da.from_array(X, chunks), rng=0, backend=backend)
    assert isinstance(result.inliers, da.Array)
    inliers = result.inliers.compute()
    assert not inliers[[*range(4000), 5000, 6000, 7000]].any()
    assert result.kept == inliers.sum() > 35_900
    np.testing.assert_allclose(result.mean, X[inliers].mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(result.stderr**2 * result.kept, X[inliers].var(axis=0, ddof=1))
    top = np.linalg.eigvalsh(np.cov(X[inliers].T, bias=True))[-1]
    assert result.top_eigenvalue == pytest.approx(top)


def test_the_data_is_read_twice(serial):
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    X = da.from_array(attacked("cluster at sqrt(d)"), (5000, 20))
    result = rbl.robust_mean(X.map_blocks(read, meta=np.empty((0, 0))), rng=0)
    repr(result)
    assert reads == [5000] * 16


def test_an_ordinary_table_keeps_its_mean_and_loses_a_code_too_rare_for_the_sample(serial):
    rng, n = np.random.default_rng(0), 200_000
    X = np.c_[rng.lognormal(size=n), rng.random((n, 2)) < [0.3, 0.01], rng.poisson(0.5, n)]
    dirty = X.copy()
    dirty[[17, 150_000], 1] = 9999
    result = rbl.robust_mean(da.from_array(dirty, (30_000, 4)), rng=0)
    assert (abs(result.mean - X.mean(axis=0)) < 0.005 * X.std(axis=0)).all()


def test_too_many_outliers_are_reported(serial):
    X = np.random.default_rng(0).normal(size=(20_000, 5))
    X[:6000] += 50
    with pytest.warns(rbl.ConvergenceWarning, match="raise contamination"):
        assert not rbl.robust_mean(da.from_array(X, (3000, 5)), rng=0).converged


@pytest.mark.parametrize(
    ("X", "message"),
    [(da.zeros((3, 9)), "more columns"), (da.full((9, 2), np.nan), "too few finite rows")],
)
def test_refuses_what_it_cannot_sum_up(serial, X, message):
    with pytest.raises(ValueError, match=message):
        rbl.robust_mean(X)


def made_on_workers(shards, rows, d, fuse=None):
    """Return an array whose first tenth of shards is false, and the mean of the others.

    With a `fuse` folder, the worker that is asked for the middle shard a second time dies.
    """

    def make(block_id=None):
        index = block_id[0]
        if fuse and index == shards // 2:
            asked = len(os.listdir(fuse))
            Path(fuse, str(asked)).write_text(str(os.getpid()))
            if asked == 1:
                os._exit(1)
        block = np.random.default_rng(index).random((rows, d))
        return block + (0.5 if index < shards // 10 else 0)

    X = da.map_blocks(make, chunks=((rows,) * shards, (d,)), meta=np.empty((0, 0)))
    return X, X[shards // 10 * rows :].mean(axis=0)


def test_more_data_than_the_workers_can_hold(cluster):
    X, clean = made_on_workers(60, 50_000, 40)
    workers = cluster.scheduler_info()["workers"]
    assert X.nbytes > sum(worker["memory_limit"] for worker in workers.values())
    result = rbl.robust_mean(X, rng=0)
    assert np.linalg.norm(result.mean - 0.5) <= 1.15 * np.linalg.norm(clean.compute() - 0.5)
    assert result.inliers[:300_000].sum().compute() < 30
    assert cluster.scheduler_info()["workers"].keys() == workers.keys()  # none was killed


def test_a_worker_restarted_midway_changes_no_digit(cluster, tmp_path):
    expected = rbl.robust_mean(made_on_workers(20, 5000, 40)[0], rng=0)
    result = rbl.robust_mean(made_on_workers(20, 5000, 40, str(tmp_path))[0], rng=0)
    assert (tmp_path / "2").read_text() != (tmp_path / "1").read_text()
    np.testing.assert_array_equal(result.mean, expected.mean)
    assert result.kept == expected.kept
    cluster.wait_for_workers(2, timeout=120)


@pytest.mark.parametrize("seed", range(3))
def test_the_short_rows_of_a_distant_cluster_go_too(serial, seed):
    X = np.random.default_rng(seed).normal(size=(200_000, 20))
    X[:20_000] += 10 / 20**0.5
    result = rbl.robust_mean(da.from_array(X, (20_000, 20), name=False), rng=seed)
    assert np.linalg.norm(result.mean) <= 1.05 * np.linalg.norm(X[20_000:].mean(axis=0))
