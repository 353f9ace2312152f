"""Threads, growth, memory and Ctrl-C. The memory figures need Linux."""

import ctypes
import multiprocessing
import os
import re
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import markdown_table
import numpy as np
import workloads
from threadpoolctl import threadpool_limits

import rbl
from rbl.simulation import Attack, LinearEnvironment, run

ATTACKS = {"10%": (0.1, False), "24%, spread": (0.24, True)}
LISTENING_SECONDS = 2


def filtering(function, d, n, share=0.1, spread=False):
    X = workloads.clustered(n, d, None if spread else 10, share=share)
    options = {"variance": 1} if function is rbl.spectral_filter else {"contamination": share}
    return partial(function, X, rng=0, **options)


def regressing(n, share=0.1, spread=False, d=20):
    A, y, _, _ = workloads.regression(n, "spread" if spread else "set to 50", share, d=d)
    return partial(rbl.robust_regression, A, y, contamination=share, rng=0)


def designing(d, n, tol=0.01):
    return partial(rbl.optimal_design, workloads.arms(n, d), tol=tol)


def decomposing(d):
    return partial(rbl.leading_eigenpair, np.cov(workloads.clustered(2 * d, d), rowvar=False))


def privatizing(n):
    return partial(rbl.Laplace(1, (0, 1)).privatize, np.linspace(0, 1, n))


def playing(policy, n_arms, d, horizon, share=0.1, spread=False):
    make = partial(policy, noise_scale=0.3, contamination=share, rng=0)
    return workloads.replayable(make, workloads.linear_bandit(n_arms, d), horizon, share, spread)


def time_ratios(*calls, least_rounds, seconds):
    """Time the calls in turn. Return the first one's median, and each other's ratio to it.

    Ratios are taken within a round, so a slow spell of the machine falls on both sides of one.
    """
    rounds, end = [], time.perf_counter() + seconds
    while len(rounds) < least_rounds or time.perf_counter() < end:
        rounds.append([call() for call in calls])
    times = np.array(rounds)
    return np.median(times[:, 0]), *np.median(times[:, 1:] / times[:, :1], axis=0)


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def on_threads(limit, call):
    """Time a call with this many threads, both in rbl's kernels and in BLAS."""
    with threadpool_limits(limit), patch.dict(os.environ, RBL_NUM_THREADS=str(limit)):
        return timed(call)


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def extra_memory(call):
    """Return how many MiB a call adds to the process at its peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def threads():
    cases = {
        "`spectral_filter`, 100,000 x 100": partial(filtering, rbl.spectral_filter, 100, 100_000),
        "`robust_mean`, 100,000 x 100": partial(filtering, rbl.robust_mean, 100, 100_000),
        "`robust_mean`, 1,000,000 x 10": partial(filtering, rbl.robust_mean, 10, 1_000_000),
        "`robust_mean`, 20,000 x 500": partial(filtering, rbl.robust_mean, 500, 20_000),
        "`robust_mean`, 200 x 100,000": partial(filtering, rbl.robust_mean, 100_000, 200),
        "`robust_regression`, 100,000 x 20": partial(regressing, 100_000),
        "`robust_regression`, 1,000,000 x 20": partial(regressing, 1_000_000),
        "`optimal_design`, 100,000 x 50": partial(designing, 50, 100_000),
        "`optimal_design`, 1,000,000 x 10": partial(designing, 10, 1_000_000),
        "`optimal_design`, 5,000 x 150": partial(designing, 150, 5000),
        "`leading_eigenpair`, order 2,000": partial(decomposing, 2000),
        "`Laplace.privatize`, 1,000,000": partial(privatizing, 1_000_000),
        **{
            f"`{policy.__name__}`, {arms:,} arms, d={d}, T={horizon:,}": partial(
                playing, policy, arms, d, horizon
            )
            for arms, d, horizon in [(1000, 20, 10**6), (10_000, 50, 10**7)]
            for policy in (rbl.RobustElimination, rbl.RobustThompson)
        },
        "`robust_mean`, 1,000 x 10": partial(filtering, rbl.robust_mean, 10, 1000),
        "`robust_regression`, 1,000 x 20": partial(regressing, 1000),
        "`optimal_design`, 1,000 x 10": partial(designing, 10, 1000),
        "`RobustThompson`, 50 arms, T=10,000": partial(playing, rbl.RobustThompson, 50, 5, 10**4),
    }
    rows = []
    with ThreadPoolExecutor(2) as pool:
        for name, make in cases.items():
            call = make()
            one, two, both = time_ratios(
                partial(on_threads, 1, call),
                partial(on_threads, 2, call),
                partial(on_threads, 1, lambda call=call: list(pool.map(timed, [call] * 2))),
                least_rounds=5,
                seconds=2,
            )
            milliseconds = markdown_table.figure(1e3 * one, 3)
            rows.append([name, milliseconds, f"{1 / two:.2f}", f"{2 / both:.2f}"])
    headings = ["call", "one thread, ms", "gain from two threads", "gain from two callers"]
    return markdown_table.table(headings, rows)


def growth():
    cases = {
        "`spectral_filter`, d=100, rows": (partial(filtering, rbl.spectral_filter, 100), 20_000),
        "`robust_mean`, d=100, rows": (partial(filtering, rbl.robust_mean, 100), 20_000),
        "`robust_regression`, d=20, rows": (regressing, 100_000),
        "`RobustElimination`, horizon": (partial(playing, rbl.RobustElimination, 1000, 20), 10**6),
        "`RobustThompson`, horizon": (partial(playing, rbl.RobustThompson, 1000, 20), 10**6),
    }
    pairs = [
        (name, attack, n, partial(make, n, *how), partial(make, 10 * n, *how))
        for name, (make, n) in cases.items()
        for attack, how in ATTACKS.items()
    ]
    for name, make, n in [
        ("`optimal_design`, d=50, arms", partial(designing, 50), 20_000),
        ("`robust_mean`, n=50, columns", lambda d: filtering(rbl.robust_mean, d, 50), 10_000),
        ("`RobustElimination`, arms", lambda n: playing(rbl.RobustElimination, n, 20, 10**5), 1000),
        ("`RobustThompson`, arms", lambda n: playing(rbl.RobustThompson, n, 20, 10**5), 1000),
    ]:
        attack = "none" if "design" in name else "10%"
        pairs.append((name, attack, n, partial(make, n), partial(make, 10 * n)))
    rows = []
    for name, attack, n, *makers in pairs:
        calls = [make() for make in makers]
        _, ratio = time_ratios(
            *(partial(on_threads, 1, call) for call in calls), least_rounds=3, seconds=0.5
        )
        memory = " to ".join(f"{extra_memory(call):.1f}" for call in calls)
        rows.append([name, attack, f"{n:,}", f"{ratio:.1f}", memory])
    headings = ["ten times the", "outliers", "from", "times the time", "extra memory, MiB"]
    return markdown_table.table(headings, rows, 2)


def peak_of_a_large_run(policy):
    environment = LinearEnvironment.random(10_000, 50, noise=0.3, rng=0)
    large = policy(environment.arms, 10**7, noise_scale=0.3, rng=0)
    run(large, environment, attack=Attack("huge", 0.1), rng=0)
    return resident("VmHWM") * 2**20 / 1e6


def policy_memory():
    policies = rbl.RobustElimination, rbl.RobustThompson
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        peaks = list(pool.map(peak_of_a_large_run, policies))
    return (
        "With 10,000 arms, d=50 and T=10,000,000, the whole process peaks at "
        f"{peaks[0]:.0f} MB for `RobustElimination` and {peaks[1]:.0f} MB for `RobustThompson`."
    )


def longest_deafness(call):
    """Return the longest time, within the call's first seconds, for which a signal went unheard."""
    times = [time.perf_counter()]

    def listen(number, frame):
        times.append(time.perf_counter())
        if times[-1] - times[0] > LISTENING_SECONDS:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, listen)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    return np.diff([*times, time.perf_counter()]).max()


def interrupts():
    cases = {
        "`spectral_filter`, 50,000 x 1,000": partial(filtering, rbl.spectral_filter, 1000, 50_000),
        "`robust_mean`, 50,000 x 1,000": partial(filtering, rbl.robust_mean, 1000, 50_000),
        "`robust_regression`, 20,000 x 1,000": partial(regressing, 20_000, d=1000),
        "`robust_regression`, 10,000,000 x 5": partial(regressing, 10**7, d=5),
        "`optimal_design`, 100,000 x 300": partial(designing, 300, 100_000, 1e-6),
        "`Design.round`, 100,000 x 50": lambda: partial(designing(50, 100_000)().round, 1000),
        "`Laplace.privatize`, 20,000,000": partial(privatizing, 2 * 10**7),
    }
    rows = [[name, f"{longest_deafness(make()):.2f}"] for name, make in cases.items()]
    return markdown_table.table(["call", "longest wait for Ctrl-C, s"], rows)


def table():
    return "\n\n".join([threads(), growth(), policy_memory(), interrupts()])


if __name__ == "__main__":
    print(table())
