"""The verdict on the sources of a regression."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rbl._estimators.source_limits import standing
from rbl._estimators.source_regression import weigh_rows


def survey(seed, count=200, each=30, differ=0.0):
    """Return rows, responses and sources. With `differ`, so do sizes, levels and tastes."""
    rng = np.random.default_rng(seed)
    traffic = rng.lognormal(0, float(differ > 0), count)
    who = rng.choice(count, count * each, p=traffic / traffic.sum())
    who[:count] = np.arange(count)
    rows = np.column_stack([np.ones(len(who)), rng.normal(size=(len(who), 4))])
    tastes = 1 + differ * rng.normal(size=(count, 5)) * [1, 0.4, 0.4, 0.4, 0.4]
    return rows, np.sum(rows * tastes[who], axis=1) + rng.normal(size=len(who)), who


def weights_of(rows, values, who, backend="compiled", contamination=0.1):
    table = weigh_rows(rows, values, who, contamination, backend).table
    return table.weight[np.argsort(table.names)]


@pytest.mark.parametrize("differ", [0, 0.3])
def test_honest_sources_keep_their_weight(differ):
    assert np.mean([weights_of(*survey(seed, differ=differ)) for seed in range(5)]) > 0.998


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.25])
def test_sources_are_not_blamed_for_a_few_rare_clicks(rate):
    rows, _, who = survey(0, count=3000, each=3)
    clicks = 1.0 * (np.random.default_rng(1).random(len(who)) < rate)
    assert weights_of(rows, clicks, who).min() == 1


LIES = {
    "level": lambda rows, who: 1.5,
    "slope": lambda rows, who: 1.5 * rows[:, 1],
    "two camps": lambda rows, who: 1.5 * rows[:, 1] * (-1) ** who,
    "gross": lambda rows, who: -1e300,
}


@pytest.mark.parametrize("lie", LIES)
def test_liars_lose_their_weight_on_both_backends(lie):
    rows, values, who = survey(0, differ=0.15)
    values += (who < 20) * LIES[lie](rows, who)
    weights = weights_of(rows, values, who)
    assert np.average(weights[who], weights=who < 20) < 0.05
    assert np.average(weights[who], weights=who >= 20) > 0.99
    assert_allclose(weights_of(rows, values, who, "numpy"), weights, atol=0.02)


def test_a_liar_whom_nobody_follows_is_found():
    rows, values, who = survey(0, count=40, each=200)
    values += (who == 3) * rows[:, 2]
    assert np.flatnonzero(weights_of(rows, values, who) < 0.5).tolist() == [3]


def test_the_verdict_ignores_units_order_and_the_labels_themselves():
    rows, values, who = survey(1)
    values += (who < 20) * 0.7 * rows[:, 1]
    weights = weights_of(rows, values, who)
    assert 0.05 < weights[:20].mean() < 0.5
    moved = rows * [1, 1e-8, 1, 1e6, 1] + [0, 0, 1e7, 0, 0]
    changed = weights_of(moved[::-1], 1e9 + 1e3 * values[::-1], -who[::-1])
    assert_allclose(changed[::-1], weights, atol=0.02)


def test_a_source_that_sends_most_of_the_rows_is_still_outvoted():
    rows, values, who = survey(0, count=1000)
    who = np.where(who < 100, who, -1)
    values += (who == -1) * rows[:, 1]
    table = weigh_rows(rows, values, who, 0.1, "compiled").table
    assert (table.names[0], table.weight[0], table.weight[1:].min()) == (-1, 0, 1)


def test_no_more_are_set_aside_than_contamination_allows():
    rows, values, who = survey(0)
    values += (who < 50) * 3.0
    weighed = weigh_rows(rows, values, who, 0.1, "compiled")
    assert (1 - weighed.table.weight).sum() <= 0.17 * 200
    assert "more than contamination=0.1 allows" in weighed.problem
    assert weights_of(rows, values, who, contamination=0.25)[:50].max() == 0
    assert weigh_rows(rows, values, who, 0, "compiled").weights.min() == 1


@pytest.mark.parametrize("case", ["fresh labels", "one label", "constant", "missing", "no rows"])
def test_nothing_to_judge(case):
    rows, values, who = survey(0, count=20)
    who = {"fresh labels": np.arange(len(who)), "one label": "all"}.get(case, who)
    values = {"constant": 0 * values + 3, "missing": np.where(who == 2, np.nan, values)}.get(
        case, values
    )
    assert weights_of(rows * (case != "no rows"), values, who).min() == 1


@given(st.lists(st.integers(1, 10**6), min_size=10, max_size=60))
def test_no_source_holds_more_than_three_equal_shares_or_a_tenth(sizes):
    sizes = np.sort(sizes).astype(float)
    limited = sizes * standing(sizes, 0.1).limits
    assert np.all(np.diff(limited) >= -1e-9 * limited[1:])
    assert limited[-1] <= max(3 / len(sizes), 0.1) * limited.sum() * (1 + 1e-9)


@pytest.mark.parametrize(("count", "flood"), [(20, 1e9), (200, 1e9), (2000, 2000)])
def test_a_tenth_of_the_sources_hold_three_tenths_of_the_weight(count, flood):
    large = np.arange(count) < count // 10
    sizes = np.where(large, flood, 100.0)
    limited = sizes * standing(sizes, 0.1).limits
    assert limited[large].sum() / limited.sum() == pytest.approx(0.3)


@pytest.mark.parametrize("each", [1, 2, 20, 100])
def test_a_tenth_of_the_reports_get_a_tenth_of_the_votes_under_any_number_of_labels(each):
    crowd = standing(np.r_[np.full(180, 1000.0), np.full(20_000 // each, each)], 0.1)
    assert crowd.limits.min() == 1
    assert (crowd.votes[180:].sum(), crowd.electorate) == pytest.approx((20, 200))


def test_the_table_puts_suspects_first_and_keeps_labels_as_text():
    rows, values, who = survey(0, count=30)
    labels = np.array(["\x1b[2J007", *(f"{j:03}" for j in range(1, 30))])[who]
    table = weigh_rows(rows, values + 3 * (who == 0), labels, 0.1, "compiled").table
    assert np.all(np.diff(table.score) <= 0)
    assert repr(table) == "Sources(30 sources, 1 suspect)"
    assert str(table).splitlines()[1].split()[:3] == [r"\x1b[2J007", str(np.sum(who == 0)), "0.00"]
    assert str(table).endswith("... and 10 more sources")
    assert json.loads(json.dumps(table.to_dict()))["source"] == list(table.names)
