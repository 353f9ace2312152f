"""Fixtures that run a test on both backends, or on every instruction set."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from rbl._core.base import dense

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(params=["compiled", "numpy"])
def backend(request):
    return request.param


@pytest.fixture(params=dense.LEVELS)
def instructions(request):
    before = dense.instructions()
    dense.limit_instructions(request.param)
    try:
        if dense.instructions() != request.param:
            pytest.skip(f"this processor has no {request.param}")
        yield request.param
    finally:
        dense.limit_instructions(before)


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real experiments in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def _local_cluster(tmp_path_factory):
    from distributed import LocalCluster

    if "asan" in os.environ.get("LD_PRELOAD", ""):
        pytest.skip("the sanitizer holds on to freed memory, which takes workers past their limit")
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # None would still take the default port
        memory_limit="400MiB",
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as workers:
        yield workers


@pytest.fixture
def cluster(_local_cluster):
    """A client of two worker processes, of 400 MiB each. It is Dask's default during the test."""
    from distributed import Client

    with Client(_local_cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield client
