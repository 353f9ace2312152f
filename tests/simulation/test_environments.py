"""Environments draw what they declare."""

import pickle

import numpy as np
import pytest
from scipy import stats

import rbl
from rbl.simulation import BinaryEnvironment, LinearEnvironment, ReplayEnvironment

ENVIRONMENTS = {
    "linear": LinearEnvironment.random(4, 3, noise=0.7, rng=0),
    "binary": BinaryEnvironment(np.eye(4), [0.02, 0.5, 1, 0.3]),
    "replay": ReplayEnvironment({"f": list("abcabdaa")}, [1, 5, 2, 0, 7, -4, 9, 9]),
}


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_draws_have_the_declared_means_and_deviations(name):
    environment = pickle.loads(pickle.dumps(ENVIRONMENTS[name]))
    n = 50_000
    rewards = environment.draw(np.tile(np.arange(4), n), np.random.default_rng(1)).reshape(n, 4)
    assert (abs(rewards.mean(0) - environment.means) <= 4 * environment.deviations / n**0.5).all()
    np.testing.assert_allclose(rewards.std(0), environment.deviations, rtol=0.05)


def test_random_instances_are_unit_vectors_with_shared_bounds():
    first, again, other = (LinearEnvironment.random(30, 4, rng=seed) for seed in (1, 1, 2))
    np.testing.assert_allclose(np.linalg.norm([*first.arms, first.theta], axis=1), 1)
    np.testing.assert_array_equal(first.arms, again.arms)
    assert not np.array_equal(first.theta, other.theta)
    assert first.bounds == other.bounds == (-1.6, 1.6)


def test_clipping_to_the_bounds_barely_moves_a_mean():
    environment = LinearEnvironment([[1], [3], [4]], [10], noise=2)
    low, high = environment.bounds
    noise = 2 * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    clipped = [np.clip(mean + noise, low, high).mean() for mean in environment.means]
    np.testing.assert_allclose(clipped, [10, 30, 40], atol=0.01 * 2)


def test_the_callers_arrays_are_copied_and_stay_writable():
    arms, theta = np.eye(2), np.array([1.0, 2.0])
    environment = LinearEnvironment(arms, theta)
    arms[:], theta[:] = 0, 0
    assert (environment.arms @ environment.theta).tolist() == [1, 2]


def test_replay_codes_levels_one_hot_and_draws_only_real_answers():
    environment = ReplayEnvironment({"a": ["x", "y", "x", "x"], "b": [1, 1, 2, 1]}, [3, 4, 5, 8])
    assert environment.names == ("x | 1", "y | 1", "x | 2")
    assert environment.arms.tolist() == [[1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1]]
    assert environment.bounds == (3, 8)
    assert set(environment.draw(np.zeros(100, int), np.random.default_rng(0))) == {3, 8}


def test_replay_takes_a_data_frame():
    table = pytest.importorskip("pandas").DataFrame({"f": list("aab"), "y": [1, None, 3]})
    with pytest.warns(rbl.DataWarning, match="1 of 3 rows"):
        assert ReplayEnvironment(table[["f"]], table["y"]).means.tolist() == [1, 3]


@pytest.mark.parametrize("pair", [("low", "Low"), ("1", "1.0"), ("7", "007"), ("a b", "a  b.")])
def test_levels_that_look_alike_stay_apart_with_a_warning(pair):
    with pytest.warns(rbl.DataWarning, match="look alike"):
        assert ReplayEnvironment({"f": pair}, [0, 1]).names == pair


def test_a_blank_level_is_a_level_with_a_warning():
    with pytest.warns(rbl.DataWarning, match="'f' is blank in 2 of 3 rows"):
        assert ReplayEnvironment({"f": ["", "a", ""]}, [0, 1, 1]).names == ("(blank)", "a")


def test_the_limit_on_arms_is_exact():
    def grid(n):
        rows = np.arange(n)
        return ReplayEnvironment({"a": rows % 22, "b": rows // 22 % 22, "c": rows // 484}, rows)

    assert len(grid(10_000).arms) == 10_000
    with pytest.raises(ValueError, match="more than 10,000 arms"):
        grid(10_001)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearEnvironment(np.eye(2), [1]), "theta has 1 entries, but arms has 2"),
        (lambda: LinearEnvironment([[np.nan]], [1]), "arms must be finite"),
        (lambda: LinearEnvironment([[1e300]], [1e99]), "arms @ theta must be finite"),
        (lambda: LinearEnvironment([[1]], [1], noise=0), "noise must be above 0"),
        (lambda: LinearEnvironment.random(0), "n_arms must be at least 1"),
        (lambda: LinearEnvironment.random(10**9, 10**6), "GiB of memory"),
        (lambda: BinaryEnvironment(np.eye(2), [0.5, 1.5]), "1.5 for arm 1"),
        (lambda: ReplayEnvironment({"f": ["a"]}, [1, 2]), "has 1 rows, rewards 2"),
        (lambda: ReplayEnvironment({}, [1, 2]), "factors is empty"),
        (lambda: ReplayEnvironment(["a", "b"], [1, 2]), "factors must map names"),
        (lambda: ReplayEnvironment({"f": ["a", "b"]}, [1, 1]), "every reward is 1"),
        (lambda: ReplayEnvironment({"f": ["a"]}, [None]), "every reward is blank"),
        (lambda: ReplayEnvironment({"f": ["a", "b"]}, [1, np.inf]), "got inf"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        make()


def test_the_real_experiments_match_their_descriptions(data_folder):
    climate = ReplayEnvironment.from_csv(
        data_folder / "climate_conjoint.csv",
        reward="choice",
        factors=["cost_usd", "participation", "sanctions"],
    )
    assert (len(climate.arms), np.linalg.matrix_rank(climate.arms)) == (60, 10)
    assert climate.names[climate.best_arm] == "28 | 160 countries | $6/mo sanctions"
    assert np.sort(climate.means)[-2:].round(3).tolist() == [0.770, 0.817]
    with pytest.warns(rbl.DataWarning, match="left out 2 of 50,083 rows"):
        charity = ReplayEnvironment.from_csv(
            data_folder / "karlan_list_charity.csv",
            reward="amount",
            factors=["match_ratio", "match_cap", "ask_multiple"],
        )
    assert len(charity.arms) == 37
