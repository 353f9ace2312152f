"""What a user is told, and what people read."""

import warnings

import numpy as np
import pandas as pd
import pytest
from playing import POLICIES, play
from regret_instances import Orders
from scipy.stats import norm

import rbl

ORDERS = Orders([0.05, 0.01], [20, 200], np.random.default_rng(0).lognormal(0, 0.5, 1000), 5000)


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize(
    ("declared", "remedy"),
    [({"noise_scale": 10}, "raise noise_scale"), ({"bounds": (0, 100)}, "widen bounds")],
)
def test_an_honest_tail_is_never_cut_in_silence(make, declared, remedy):
    for seed in range(6):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            policy, _, _ = play(make, seed, environment=ORDERS, horizon=100_000, **declared)
        if policy.removed > 1:  # a single order may move no estimate far
            assert len(told) == 1 and told[0].category is rbl.ConvergenceWarning
            assert "honest tail" in str(told[0].message) and remedy in str(told[0].message)
        assert policy.removed


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("attack", ["huge", "flip"])
def test_gross_lies_are_not_called_a_tail(make, attack):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        removed = [play(make, seed, attack)[0].removed for seed in range(6)]
    assert min(removed) > 1500 and not told


@pytest.mark.parametrize("make", POLICIES)
def test_an_arm_that_never_reports_is_named(make):
    arms = pd.DataFrame(np.eye(3), index=["red", "green", "blue"])
    policy = make(arms, 5000, noise_scale=1, rng=0)
    with pytest.warns(rbl.DataWarning, match="no usable report has come from arm 'green'") as told:
        while not policy.done:
            pulled = policy.ask().assignments(0)
            policy.tell(pulled[pulled != 1], np.resize([1, -1], np.sum(pulled != 1)))
            policy.close_batch()
    assert len(told) == 1


def test_p_best_is_the_chance_of_being_best():
    policy = rbl.RobustThompson(np.eye(3), None, bounds=(0, 1))
    policy.observe([0, 0, 1, 1, 2, 2], [1, 0] * 3, counts=[1000, 9000, 1040, 8960, 2000, 8000])
    policy.retire([2])
    ahead = norm.cdf(0.004 / np.sqrt((0.1 * 0.9 + 0.104 * 0.896) / 10_000))
    np.testing.assert_allclose(policy.summary().p_best, [1 - ahead, ahead, 0], atol=0.01)


def test_p_best_is_not_sure_of_reports_that_could_all_be_false():
    policy = rbl.RobustThompson(np.eye(2), None, noise_scale=0.01)
    policy.observe([0, 1], [0, 1])
    assert 0.5 < policy.summary().p_best[1] < 0.95


def test_the_table_tells_an_intervals_ends_apart_and_shows_no_rounding_error():
    policy = rbl.RobustThompson(np.eye(2), None, noise_scale=1)
    policy.observe([0, 0, 1, 1, 1], [999.5, 1001.5, 0.1, 0.2, -0.3], counts=5000)
    first, second = (line.split() for line in str(policy.summary()).splitlines()[1:3])
    assert float(first[2]) < float(first[1]) == 1000.5 < float(first[3])
    assert float(second[1]) == 0


def test_the_chart_draws_names_as_plain_text(tmp_path):
    names = ["$5 off, $10 back", r"$\oops$"]
    policy = rbl.RobustThompson(pd.DataFrame(np.eye(2), index=names), None, bounds=(0, 1))
    policy.observe(names * 2, [1, 1, 0, 0], counts=[30, 10, 70, 90])
    figure = policy.summary().plot(tmp_path / "chart.png")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == names
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("make", POLICIES)
def test_text_names_stand_for_their_rows(make):
    arms = pd.DataFrame(np.eye(3), index=["2", "1", "0"])
    named, numbered = (make(arms, 1000, noise_scale=1, rng=0) for _ in range(2))
    batch, pulled = named.ask(), numbered.ask().assignments(0)
    assert batch.names == ("2", "1", "0")
    named.tell(arms.index[pulled], pulled)
    numbered.tell(pulled, pulled)
    named.retire("0")
    numbered.retire(2)
    assert named.summary().to_dict() == numbered.summary().to_dict()
    with pytest.raises(ValueError, match=r"arms.*'3'"):
        named.retire(["3"])


def test_an_integer_index_that_differs_from_the_rows_warns_once():
    with pytest.warns(rbl.DataWarning, match="row numbers") as told:
        policy = rbl.RobustThompson(pd.DataFrame(np.eye(2), index=[1, 0]), None, bounds=(0, 1))
        policy.retire([0])
    assert len(told) == 1 and policy.active.tolist() == [1]
