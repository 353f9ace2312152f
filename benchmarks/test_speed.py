"""Each public call beside its peer, with one thread on both sides."""

import time
from functools import lru_cache

import pytest
from speed_cases import CASES
from threadpoolctl import threadpool_limits

SECONDS, MOST_ROUNDS = 2, 30
BY_NAME = {case.name: case for case in CASES}


@lru_cache(maxsize=1)
def data_of(name):
    return BY_NAME[name].data()


@pytest.mark.parametrize(
    ("name", "contender"), [(case.name, who) for case in CASES for who in case.contenders()]
)
def test_speed(benchmark, monkeypatch, name, contender):
    case = BY_NAME[name]
    if contender == case.peer and case.package:
        pytest.importorskip(case.package, reason=f"{case.package} is not installed")
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    benchmark.group, benchmark.name = name, contender
    benchmark.extra_info["contender"] = contender
    with threadpool_limits(1):
        call = case.contenders()[contender](data_of(name))
    with threadpool_limits(1):  # again, for any library that the peer has just loaded
        rounds = 1
        if contender not in case.slow:
            start = time.perf_counter()
            call()
            rounds = min(max(int(SECONDS / (time.perf_counter() - start)), 2), MOST_ROUNDS)
        assert benchmark.pedantic(call, rounds=rounds) is not None
