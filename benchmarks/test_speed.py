"""Each public call beside its peer on one thread, and the large calls on one thread and on two."""

import time
from functools import lru_cache

import pytest
from speed_cases import CASES, FALLBACK, RBL
from threadpoolctl import threadpool_limits

# A warning is about the answer, which the accuracy benchmarks judge. It must not stop a timing.
pytestmark = pytest.mark.filterwarnings("default")

SECONDS, MOST_ROUNDS, TURNS = 0.25, 200, 5
BY_NAME = {case.name: case for case in CASES}


@lru_cache(maxsize=1)
def data_of(name):
    return BY_NAME[name].data()


@lru_cache(maxsize=3)
def call_of(name, contender):
    return BY_NAME[name].contenders()[contender](data_of(name))


def turns():
    """A case's turns lie far apart, so one slow spell of the machine cannot decide a ratio."""
    for turn in range(1, TURNS + 1):
        for case in CASES:
            for who in case.contenders():
                if turn == 1 or not runs_once(case, who):
                    yield case.name, who, turn


def runs_once(case, contender):
    return contender == FALLBACK or (case.slow and contender == case.peer)


def rounds_for(call):
    """Warm the call up, and return how many rounds fill a turn."""
    start = time.perf_counter()
    call()
    return min(max(int(SECONDS / (time.perf_counter() - start)), 1), MOST_ROUNDS)


@pytest.mark.parametrize(("name", "contender", "turn"), list(turns()))
def test_speed(benchmark, monkeypatch, name, contender, turn):
    case = BY_NAME[name]
    if contender == case.peer and case.package:
        pytest.importorskip(case.package, reason=f"{case.package} is not installed")
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    benchmark.group, benchmark.name = name, f"{contender}, turn {turn}"
    benchmark.extra_info["contender"] = contender
    with threadpool_limits(1):
        call = call_of(name, contender)
    with threadpool_limits(1):  # again, for any library that the peer has just loaded
        rounds = 1 if runs_once(case, contender) else rounds_for(call)
        assert benchmark.pedantic(call, rounds=rounds) is not None


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", [case.name for case in CASES if case.threaded])
def test_threads(benchmark, monkeypatch, name, threads):
    monkeypatch.setenv("RBL_NUM_THREADS", str(threads))
    benchmark.group, benchmark.name = f"{name}, by threads", f"{threads} threads"
    with threadpool_limits(threads):
        call = call_of(name, RBL)
        assert benchmark.pedantic(call, rounds=TURNS * rounds_for(call)) is not None
