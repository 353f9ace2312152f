"""The mechanisms' public behaviour."""

import copy
import dataclasses
import decimal
import math
import os
import pickle
import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import rbl

epsilons = st.floats(-9, 9).map(lambda power: min(max(10**power, 1e-9), 1e9))
intervals = st.builds(
    lambda centre, power: ((centre - 1) * 10**power, (centre + 1) * 10**power),
    st.floats(-1e3, 1e3),
    st.floats(-130, 130),
)


@pytest.fixture(params=[rbl.Laplace, rbl.RandomizedResponse])
def kind(request):
    return request.param


@pytest.fixture
def mechanism(kind, backend):
    return kind(1, (-1, 2), backend=backend)


# The guarantee


@given(epsilons, intervals)
@example(1e-9, (0, 1))
@example(1e9, (0, 1))
@example(math.nextafter(1, 0), (0, 1))
@example(0.1, (0.1, 0.7))
def test_laplace_rounds_epsilon_toward_privacy(epsilon, bounds):
    mechanism = rbl.Laplace(epsilon, bounds)
    width = bounds[1] - bounds[0]
    loss = Fraction(mechanism._levels, 2**mechanism._shift)
    assert epsilon * (1 - 1e-6) < loss <= Fraction(epsilon)
    assert width / epsilon <= mechanism.scale <= width / epsilon * (1 + 1e-6)
    assert mechanism.step < 1e-6 * min(width, mechanism.scale)


@given(epsilons)
@example(1e-9)
@example(44.0)
@example(1e9)
def test_randomized_response_rounds_epsilon_toward_privacy(epsilon):
    flips = rbl.RandomizedResponse(epsilon, (0, 1))._threshold
    with decimal.localcontext(prec=100):
        assert 0 < (decimal.Decimal(2**64 - flips) / flips).ln() <= decimal.Decimal(epsilon)
        if flips > 1:
            assert (decimal.Decimal(2**64 - flips + 1) / (flips - 1)).ln() > epsilon


def test_the_callers_decimal_context_does_not_matter():
    expected = rbl.RandomizedResponse(0.3, (0, 1)).outputs
    with decimal.localcontext(prec=2, traps=[decimal.Inexact]):
        assert rbl.RandomizedResponse(0.3, (0, 1)).outputs == expected


@given(st.floats(1e-3, 1e3), intervals, st.floats(-1, 2))
def test_reports_lie_in_a_set_that_ignores_the_reward(backend, epsilon, bounds, position):
    low, high = bounds
    rewards = np.full(50, low + position * (high - low))
    laplace = rbl.Laplace(epsilon, bounds, backend=backend)
    reports = laplace.privatize(rewards, rng=0)
    nearest = low + laplace.step * np.round((reports - low) / laplace.step)
    np.testing.assert_array_equal(reports, nearest)
    one_bit = rbl.RandomizedResponse(epsilon, bounds, backend=backend)
    assert set(one_bit.privatize(rewards, rng=0)) <= set(one_bit.outputs)


def test_rewards_outside_the_bounds_count_as_the_bounds(mechanism):
    wild = np.tile([-np.inf, -1e308, -1.5, 2.5, 1e308, np.inf], 100)
    np.testing.assert_array_equal(
        mechanism.privatize(wild, rng=0), mechanism.privatize(wild.clip(-1, 2), rng=0)
    )


def test_without_rng_no_numpy_generator_is_involved(mechanism, monkeypatch):
    monkeypatch.delattr(np.random, "default_rng")
    rewards = np.full(600_000 if mechanism.backend == "compiled" else 40_000, 0.3)
    first, second = mechanism.privatize(rewards), mechanism.privatize(rewards)
    assert abs(np.corrcoef(first, second)[0, 1]) < 7 / math.sqrt(len(rewards))
    assert abs(first.mean() - 0.3) < 7 * math.sqrt(mechanism.variance / len(rewards))


FORK = """
import os, sys, rbl
kinds = rbl.Laplace, rbl.RandomizedResponse
mechanisms = [kind(1, (0, 1), backend=sys.argv[1]) for kind in kinds]
def release():
    for mechanism in mechanisms:
        print(hash(tuple(mechanism.privatize([0.5] * 200))), flush=True)
    print([mechanisms[0].privatize_mean([0.5]) for _ in range(3)], flush=True)
release()
for _ in range(2):
    if os.fork() == 0:
        release()
        os._exit(0)
    os.wait()
release()
"""


def test_forked_processes_share_no_noise(backend):
    command = [sys.executable, "-c", FORK, backend]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    assert len(set(output.splitlines())) == 12


def test_the_twin_releases_nothing_if_the_secure_source_fails(kind, monkeypatch):
    def broken(size):
        raise OSError("no entropy")

    monkeypatch.setattr(os, "urandom", broken)
    with pytest.raises(OSError, match="no entropy"):
        kind(1, (0, 1), backend="numpy").privatize(0.5)


@pytest.mark.parametrize(
    ("rewards", "where"),
    [
        (np.nan, "rewards is"),
        ([0.5, None], r"rewards\[1\]"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), r"rewards\[1, 0\]"),
        (pd.Series([1, pd.NA], dtype="Int64"), r"rewards\[1\]"),
        (np.append(np.zeros(600_000), np.nan), r"rewards\[600000\]"),
    ],
)
def test_a_missing_reward_is_refused_before_any_draw(mechanism, rewards, where):
    rng = np.random.default_rng(0)
    before = rng.bit_generator.state
    for method in ("privatize", "privatize_mean")[: 1 + isinstance(mechanism, rbl.Laplace)]:
        with pytest.raises(ValueError, match=f"{where}.* NaN or missing"):
            getattr(mechanism, method)(rewards, rng=rng)
    assert rng.bit_generator.state == before


# The statistics


@pytest.mark.parametrize("epsilon", [1e-9, 0.3, 5, 1e9])
def test_laplace_reports_fit_their_distribution(backend, epsilon):
    mechanism = rbl.Laplace(epsilon, (-1, 2), backend=backend)
    rewards = np.random.default_rng(0).uniform(-2, 3, 100_000)
    noise = mechanism.privatize(rewards, rng=1) - rewards.clip(-1, 2)
    assert stats.kstest(noise, stats.laplace(scale=3 / epsilon).cdf).pvalue > 1e-3
    assert noise.var() / mechanism.variance == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("reward", [-1, -0.2, 0.5, 2])
@pytest.mark.parametrize("epsilon", [0.5, 3])
def test_randomized_response_has_the_closed_form(backend, epsilon, reward):
    mechanism = rbl.RandomizedResponse(epsilon, (-1, 2), backend=backend)
    reach = 1.5 / math.tanh(epsilon / 2)
    assert mechanism.outputs == pytest.approx((0.5 - reach, 0.5 + reach), rel=1e-14)
    assert mechanism.variance == pytest.approx(reach**2, rel=1e-14)
    reports = mechanism.privatize(np.full(200_000, reward), rng=2)
    unbiased = 0.5 + (reward - 0.5) / (2 * reach)
    assert stats.binomtest(int((reports > 0.5).sum()), len(reports), unbiased).pvalue > 1e-3


def test_randomized_response_works_at_both_ends_of_epsilon(backend):
    faithful = rbl.RandomizedResponse(1e9, (1, 5), backend=backend)
    assert faithful.privatize([1, 5, 5, 1], rng=0).tolist() == [1, 5, 5, 1]
    assert rbl.RandomizedResponse(1e-9, (-1, 1)).outputs == pytest.approx((-2e9, 2e9), rel=1e-9)


def test_randomized_response_has_less_variance_below_the_crossover():
    def ratio(epsilon):
        one_bit, laplace = rbl.RandomizedResponse(epsilon, (0, 1)), rbl.Laplace(epsilon, (0, 1))
        return one_bit.variance / laplace.variance

    assert ratio(1) == pytest.approx(0.585, abs=1e-3)
    assert ratio(2.3) < 1 < ratio(2.35)


@pytest.mark.parametrize("count", [1, 7, 1000])
def test_the_private_mean_has_noise_that_falls_as_one_over_count(count):
    mechanism = rbl.Laplace(0.5, (-1, 2))
    rng = np.random.default_rng(count)
    rewards = rng.normal(scale=2, size=count)
    reports = np.array([mechanism.privatize_mean(rewards, rng=rng) for _ in range(4000)])
    exact = stats.laplace(rewards.clip(-1, 2).mean(), 6 / count)
    assert stats.kstest(reports, exact.cdf).pvalue > 1e-3
    assert mechanism.mean_scale(count) == 6 / count
    assert mechanism.mean_variance(count) == pytest.approx(exact.var(), rel=1e-9)


def test_mean_variance_counts_the_rounding():
    mechanism = rbl.Laplace(1, (0, 1))
    rounding = mechanism.step**2 / 4 / 2**51
    assert mechanism.mean_variance(2**51) / rounding == pytest.approx(2)


def test_one_reward_moves_the_private_mean_by_its_share(backend):
    mechanism = rbl.Laplace(1, (0, 1), backend=backend)
    others = np.random.default_rng(0).random(63)
    low, high = (mechanism.privatize_mean([*others, end], rng=3) for end in (-np.inf, 1e300))
    assert high - low == 1 / 64


def test_the_private_mean_does_not_overflow(backend):
    # Each reward is about 2**54 steps, so their sum is far beyond 64 bits.
    mechanism = rbl.Laplace(1e9, (0, 1), backend=backend)
    rewards = np.tile([1e308, 1e308, 0.5, 0.25], 150_000)
    assert mechanism.privatize_mean(rewards, rng=0) == pytest.approx(0.6875, abs=1e-13)


@given(epsilons, intervals)
@example(1e-9, (0, 1e140))
@example(1e9, (0, 1e-140))
def test_every_accepted_setting_gives_finite_numbers(kind, epsilon, bounds):
    mechanism = kind(epsilon, bounds)
    assert sys.float_info.min < mechanism.variance < math.inf
    assert np.isfinite(mechanism.privatize([*bounds, -np.inf, np.inf] * 20, rng=0)).all()


# Seeds


@given(epsilons, st.lists(st.floats(allow_nan=False), min_size=1), st.integers(0, 2**32))
def test_backends_give_the_same_reports(epsilon, rewards, seed):
    def reports(backend):
        rng = np.random.default_rng(seed)
        laplace = rbl.Laplace(epsilon, (-0.3, 7), backend=backend)
        one_bit = rbl.RandomizedResponse(epsilon, (-0.3, 7), backend=backend)
        methods = laplace.privatize, laplace.privatize_mean, one_bit.privatize
        return np.hstack([*(method(rewards, rng=rng) for method in methods), rng.random()])

    np.testing.assert_array_equal(reports("compiled"), reports("numpy"))


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.Philox, np.random.PCG64DXSM])
def test_any_bit_generator_will_do(kind, bits):
    compiled, twin = (
        kind(1, (0, 1), backend=backend).privatize(np.zeros(100), rng=bits(0))
        for backend in ("compiled", "numpy")
    )
    np.testing.assert_array_equal(compiled, twin)


def test_reports_depend_on_the_seed_and_not_on_threads(kind, monkeypatch):
    mechanism, rewards = kind(1, (0, 1)), np.linspace(0, 1, 600_000)
    monkeypatch.setenv("RBL_NUM_THREADS", "1")
    rng = np.random.default_rng(0)
    first, second = (mechanism.privatize(rewards, rng=rng) for _ in range(2))
    monkeypatch.setenv("RBL_NUM_THREADS", "4")
    np.testing.assert_array_equal(mechanism.privatize(rewards, rng=0), first)
    assert (first != second).mean() > 0.4


def test_an_integer_seed_does_not_repeat_noise_in_a_long_array():
    reports = rbl.Laplace(1e-6, (0, 1)).privatize(np.zeros(600_000), rng=0)
    assert len(np.unique(reports)) > 599_990


# Arguments


@pytest.mark.parametrize("reward", [0.5, 1, True, np.float32(0.5), np.array(0.5), Fraction(1, 2)])
def test_a_scalar_gives_a_float(mechanism, reward):
    report = mechanism.privatize(reward, rng=0)
    assert type(report) is float
    assert report == mechanism.privatize([float(reward)], rng=0)[0]


@pytest.mark.parametrize("shape", [(0,), (0, 3), (1,), (5, 1), (2, 3, 4)])
def test_reports_have_the_shape_of_the_rewards(mechanism, shape):
    reports = mechanism.privatize(np.ones(shape, np.float32))
    assert (reports.shape, reports.dtype) == (shape, np.float64)


@pytest.mark.parametrize(
    "recast",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int8),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: np.broadcast_to(a, a.shape),
    ],
)
def test_type_and_layout_do_not_change_the_reports(mechanism, recast):
    rewards = np.random.default_rng(0).integers(-3, 4, (20, 7)).astype(float)
    before = rewards.copy()
    expected = mechanism.privatize(rewards, rng=1)
    np.testing.assert_array_equal(mechanism.privatize(recast(rewards), rng=1), expected)
    np.testing.assert_array_equal(rewards, before)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_input_is_not_copied(dtype):
    rewards = np.zeros((2000, 2000), dtype, order="F")
    tracemalloc.start()
    rbl.Laplace(1, (0, 1)).privatize_mean(rewards, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * rewards.size


@pytest.mark.parametrize(
    ("epsilon", "bounds", "error", "message"),
    [
        (0, (0, 1), ValueError, "epsilon must be above 0"),
        (1e-10, (0, 1), ValueError, "epsilon must be at least 1e-09"),
        (1e10, (0, 1), ValueError, "epsilon must be at most"),
        (np.inf, (0, 1), ValueError, "epsilon must be finite"),
        (np.nan, (0, 1), ValueError, "epsilon must be finite"),
        ("1", (0, 1), TypeError, "epsilon must be a real number"),
        (1, None, TypeError, "bounds must be a pair"),
        (1, (1, 1), ValueError, "low < high"),
        (1, (0, np.inf), ValueError, r"bounds\[1\] must be finite"),
        (1, (0, 1e200), ValueError, "Rescale"),
        (1, (0, 5e-324), ValueError, "Rescale"),
        (1, (-1e16 - 2, -1e16), ValueError, "Subtract an offset"),
    ],
)
def test_bad_settings_are_refused(kind, epsilon, bounds, error, message):
    with pytest.raises(error, match=message):
        kind(epsilon, bounds)


def test_bad_calls_are_refused():
    mechanism = rbl.Laplace(1, (0, 1))
    with pytest.raises(ValueError, match="backend must be"):
        rbl.Laplace(1, (0, 1), backend="gpu")
    with pytest.raises(TypeError, match="rewards must hold real numbers"):
        mechanism.privatize(["0.5"])
    with pytest.raises(TypeError, match="rng must be"):
        mechanism.privatize(0.5, rng="secure")
    with pytest.raises(MemoryError, match="GiB"):
        mechanism.privatize(np.broadcast_to(0.0, 10**15))
    with pytest.raises(ValueError, match="rewards is empty"):
        mechanism.privatize_mean([])
    for method in (mechanism.mean_scale, mechanism.mean_variance):
        with pytest.raises(ValueError, match="count must be at least 1"):
            method(0)


def test_mechanisms_are_immutable_values(kind):
    mechanism = kind(np.float32(0.5), np.array([0, 3]), backend="numpy")
    assert repr(mechanism) == f"{kind.__name__}(epsilon=0.5, bounds=(0.0, 3.0))"
    reports = mechanism.privatize(np.ones(50), rng=0)
    rebuilt = kind(mechanism.epsilon, mechanism.bounds)
    for same in (rebuilt, pickle.loads(pickle.dumps(mechanism)), copy.deepcopy(mechanism)):
        assert same == mechanism
        assert hash(same) == hash(mechanism)
        np.testing.assert_array_equal(same.privatize(np.ones(50), rng=0), reports)
    assert dataclasses.replace(mechanism, epsilon=1).variance < mechanism.variance
    assert mechanism != kind(0.5, (0, 4))
    assert rbl.Laplace(1, (0, 1)) != rbl.RandomizedResponse(1, (0, 1))
    for name in ("epsilon", "bounds", "variance", "other"):
        with pytest.raises(AttributeError):
            setattr(mechanism, name, 2)
