"""Each public call beside its peer, with one thread on both sides."""

import time
from functools import lru_cache

import pytest
from speed_cases import CASES, RBL
from threadpoolctl import threadpool_limits

SECONDS, MOST_ROUNDS, TURNS = 2, 30, 3
BY_NAME = {case.name: case for case in CASES}


@lru_cache(maxsize=1)
def data_of(name):
    return BY_NAME[name].data()


def turns():
    """rbl and its peer alternate, so that one slow spell of the machine cannot decide a ratio."""
    for case in CASES:
        for turn in range(1, TURNS + 1):
            for who in case.contenders():
                if turn == 1 or (who in (RBL, case.peer) and who not in case.slow):
                    yield case.name, who, turn


@pytest.mark.parametrize(("name", "contender", "turn"), list(turns()))
def test_speed(benchmark, monkeypatch, name, contender, turn):
    case = BY_NAME[name]
    if contender == case.peer and case.package:
        pytest.importorskip(case.package, reason=f"{case.package} is not installed")
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    benchmark.group, benchmark.name = name, f"{contender}, turn {turn}"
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
