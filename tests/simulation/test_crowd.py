"""Crowds and respondents, their lies, and what a policy is told of them."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import rbl
from rbl.simulation import (
    Attack,
    BinaryEnvironment,
    Crowd,
    LinearEnvironment,
    ReplayEnvironment,
    Uniform,
    compare,
    run,
)

RATES = np.array([0.3, 0.7, 0.5, 0.6, 0.4, 0.35])
TOP = RATES >= 0.5
CLICKS = BinaryEnvironment(np.eye(6), RATES)


class Listener:
    """Pull every arm equally in each batch, and keep what is told."""

    def __init__(self, each, batches=1, n_arms=6, **attributes):
        self.batch = SimpleNamespace(arms=np.arange(n_arms), counts=np.full(n_arms, each))
        self.left, self.told, self.closed = batches, [], 0
        vars(self).update(attributes)

    @property
    def done(self):
        return not self.left

    def ask(self):
        self.left -= 1
        return self.batch

    def tell(self, arms, reports, **labels):
        self.told.append((arms, reports, *labels.values()))

    def close_batch(self):
        self.closed += 1

    def sources(self):
        return "the table"

    def heard(self):
        return list(map(np.concatenate, zip(*self.told, strict=True)))


def listen(each, environment=CLICKS, privacy=None, **options):
    policy = Listener(each, n_arms=len(environment.arms), privacy=privacy)
    return run(policy, environment, rng=0, **options), *policy.heard()


@pytest.mark.parametrize("sizes", [0, 1])
def test_false_sources_have_their_share_of_the_crowd_and_of_the_traffic(sizes):
    result, _, _, who = listen(40_000, attack=Attack("bury"), sources=Crowd(400, sizes=sizes))
    false = np.isin(who, result.liars)
    assert len(result.liars) == 40
    assert false.mean() == pytest.approx(0.1, abs=0.003)
    assert result.corrupted == false.sum()
    assert np.log(np.bincount(who)).std() == pytest.approx(sizes, abs=0.12)


@pytest.mark.parametrize(("share", "liars"), [(0, 0), (0.01, 1), (0.99, 2), (1, 3)])
def test_a_small_crowd_still_sends_the_false_share(share, liars):
    result, *_ = listen(5000, attack=Attack("bury", share), sources=Crowd(3))
    assert len(result.liars) == liars
    assert result.corrupted / 30_000 == pytest.approx(share, abs=0.003)


@pytest.mark.parametrize("environment", [CLICKS, LinearEnvironment(5 * np.eye(6), RATES / 5)])
@pytest.mark.parametrize(("levels", "tastes"), [(0.08, 0), (0, 0.06)])
def test_sources_differ_in_level_and_taste(environment, levels, tastes):
    sources = Crowd(150, levels=levels, tastes=tastes)
    _, arms, reports, who = listen(60_000, environment, sources=sources)
    cell = who * 6 + arms
    shifts = (np.bincount(cell, reports) / np.bincount(cell)).reshape(150, 6) - RATES
    covariance = np.cov(shifts.T) - np.diag(environment.deviations**2) / 400
    assert np.diag(covariance).mean() == pytest.approx(levels**2 + tastes**2, rel=0.25)
    assert covariance[np.triu_indices(6, 1)].mean() == pytest.approx(levels**2, 0.25, 3e-4)
    assert abs(shifts.mean()) < 0.02
    assert environment is not CLICKS or set(reports) == {0, 1}


@pytest.mark.parametrize(
    ("kind", "means"),
    [("bury", 1.0 * ~TOP), ("bury_only", RATES * ~TOP), ("promote", 1.0 * (RATES == 0.4))],
)
def test_liars_send_possible_values_and_the_rest_are_honest(kind, means):
    result, arms, reports, who = listen(30_000, attack=Attack(kind, 0.2), sources=Crowd(20))
    assert set(reports) == {0, 1}
    false = np.isin(who, result.liars)
    for group, expected in ((false, means), (~false, RATES)):
        averages = np.bincount(arms[group], reports[group]) / np.bincount(arms[group])
        np.testing.assert_allclose(averages, expected, atol=0.02)


@pytest.mark.parametrize("stage", ["before", "after"])
def test_lies_under_randomized_response_are_its_outputs(stage):
    mechanism = rbl.RandomizedResponse(1, (0, 1))
    _, arms, reports = listen(9000, privacy=mechanism, attack=Attack("bury", 1, stage=stage))
    assert set(reports) == set(mechanism.outputs)
    low, high = mechanism.outputs if stage == "after" else (0, 1)
    np.testing.assert_allclose(
        np.bincount(arms, reports) / 9000, np.where(TOP, low, high), atol=0.04
    )


@pytest.mark.parametrize("sources", [None, Crowd(10)])
def test_a_sleeper_waits_and_a_part_time_liar_skips_chances(sources):
    policy = Listener(5000, batches=4)
    run(policy, CLICKS, attack=Attack("huge", 0.2, start=2, rate=0.25), sources=sources, rng=0)
    lies = [np.mean(abs(told[1]) > 1) for told in policy.told]
    assert lies[:2] == [0, 0]
    np.testing.assert_allclose(lies[2:], 0.05, atol=0.005)


def test_labels_change_only_what_the_policy_is_told():
    options = {"attack": Attack("bury"), "sources": Crowd(30, sizes=1)}
    given, arms, reports, who = listen(500, **options)
    withheld, *same = listen(500, labels="withheld", **options)
    known, *honest = listen(500, labels="liars_known", **options)
    kept = ~np.isin(who, given.liars)
    np.testing.assert_array_equal(same, [arms, reports])
    np.testing.assert_array_equal(honest, [arms[kept], reports[kept]])
    assert given.liars == withheld.liars == known.liars
    assert (given.sources, withheld.sources, known.sources) == ("the table", None, None)


@pytest.mark.parametrize(
    ("clients", "stage"), [("per_reward", "after"), ("per_reward", "before"), ("per_arm", "after")]
)
def test_known_lies_are_dropped_without_sources_too(clients, stage):
    policy = Listener(40, batches=20, clients=clients)
    attack = Attack("huge", 0.5, stage=stage)
    result = run(policy, CLICKS, attack=attack, labels="liars_known", rng=0)
    reports = policy.heard()[1]
    assert abs(reports).max() <= 1 and policy.closed >= 18
    assert len(reports) == result.reports - result.corrupted


def test_a_study_gives_each_policy_the_same_crowd_and_its_own_labels():
    thompson = partial(rbl.RobustThompson, bounds=(0, 1))
    study = compare(
        {"blind": thompson, "told": thompson, "uniform": Uniform},
        CLICKS,
        20_000,
        seeds=3,
        attack=Attack("promote", 0.3),
        sources=Crowd(50),
        labels={"blind": "withheld", "told": "liars_known"},
    )
    blind, told, uniform = study.outcomes.values()
    assert told.regret < blind.regret / 5
    assert [r.liars for r in blind.runs] == [r.liars for r in uniform.runs]
    assert len({r.liars for r in blind.runs}) == 3


def test_a_replayed_answer_comes_with_its_respondent():
    names = [f"{i % 40:03}" for i in range(400)]
    table = ReplayEnvironment({"f": np.arange(400) % 3}, np.arange(400), sources=names)
    result, arms, reports, who = listen(4000, table, attack=Attack(lambda seen: -1, 0.1))
    false = np.isin(who, result.liars)
    assert len(result.liars) == 4 and (false == (reports == -1)).all()
    assert who[~false].tolist() == [names[int(row)] for row in reports[~false]]
    assert (reports[~false] % 3 == arms[~false]).all()


def test_a_row_without_a_source_is_its_own():
    with pytest.warns(rbl.DataWarning, match="source is blank in 3 of 5 rows"):
        table = ReplayEnvironment(
            {"f": list("aabba")}, range(5), sources=["nan", "", None, np.nan, "nan"]
        )
    assert table.source_answers.tolist() == [2, 1, 1, 1]


TABLE = ReplayEnvironment({"f": ["a", "b"]}, [0, 1], sources=["x", "y"])
PER_ARM = partial(Listener, 1, clients="per_arm")


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Crowd(1), "count must be at least 2"),
        (lambda: Crowd(5, tastes=-1), "tastes must be at least 0"),
        (lambda: Attack("bury", rate=2), "rate must be at most 1"),
        (lambda: Attack("bury", start=-1), "start must be at least 0"),
        (lambda: listen(1, sources=200), "sources must be a Crowd"),
        (lambda: listen(1, sources=Crowd(10**13)), "GiB of memory"),
        (lambda: listen(1, labels="none"), "labels must be one of"),
        (lambda: listen(1, TABLE, sources=Crowd(5)), "sources of its own"),
        (lambda: listen(1, TABLE, attack=Attack("bury")), "no source can lie"),
        (lambda: run(PER_ARM(), CLICKS, sources=Crowd(5)), "sources need clients='per_reward'"),
        (
            lambda: run(
                PER_ARM(), CLICKS, attack=Attack("bury", stage="before"), labels="liars_known"
            ),
            "cannot drop single rewards",
        ),
        (lambda: compare({"a": Uniform}, CLICKS, 9, labels={"b": "given"}), "labels names 'b'"),
        (lambda: ReplayEnvironment({"f": [1, 2]}, [0, 1], sources=[1]), "sources has 1 rows"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        act()
