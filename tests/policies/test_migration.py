"""Files of format 1 open with every report counted.

The release that wrote the files also gave the figures in `format1_kinds.json`. Each run has two
NaN reports (one with `per_arm`). All but "finished" lack a report of batch 0, and half of batch 3.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from playing import assert_same_state

import rbl

DATA = Path(__file__).parents[1] / "data"
RELEASED = json.loads((DATA / "format1_kinds.json").read_text())
UNFINISHED = [kind for kind in RELEASED if RELEASED[kind]["due"]]
MEANS = np.array([0.2, 0.8, 0.5, 0.3])


def path_of(kind):
    return DATA / f"format1_{kind}.rbl"


def answer(policy, per_arm, **options):
    arms = np.arange(4).repeat(per_arm)
    reports = MEANS[arms]
    if isinstance(policy.privacy, rbl.RandomizedResponse):
        reports = policy.privacy.privatize(reports, rng=0)
    policy.tell(arms, reports, **options)


@pytest.mark.parametrize("kind", RELEASED)
def test_the_books_are_as_released(kind, backend):
    summary, released = rbl.load(path_of(kind), backend=backend).summary(), RELEASED[kind]
    assert summary.names == tuple("abcd")
    for column in ("pulls", "reports", "removed", "active"):
        assert getattr(summary, column).tolist() == released[column]
    assert_allclose(summary.estimate, np.maximum(released["estimate"], 0), atol=0.06)


@pytest.mark.parametrize("kind", RELEASED)
@pytest.mark.filterwarnings("ignore:rule=.* has no guarantee")
def test_the_estimates_are_those_of_the_files_own_reports(kind):
    old = rbl.load(path_of(kind))
    with zipfile.ZipFile(path_of(kind)) as bundle:
        options = json.loads(bundle.read("header.json"))["arguments"] | {"privacy": old.privacy}
    with np.load(path_of(kind)) as members:
        new = type(old)(members["arms"], **options)
        arms, pulls, stored, rejected = members["pooled_groups"].T
        values = np.append(members["pooled_values"], np.full(rejected.sum(), np.nan))
    groups = np.tile(np.arange(len(arms)), 2).repeat(np.r_[stored, rejected])
    new.observe(arms[groups], values, pulls=pulls[groups] if old.clients == "per_arm" else None)
    for column in ("estimate", "low", "high", "reports", "removed"):
        assert_allclose(getattr(old.summary(), column), getattr(new.summary(), column), atol=1e-12)


@pytest.mark.parametrize("kind", UNFINISHED)
def test_exactly_the_missing_reports_are_still_due(kind):
    policy = rbl.load(path_of(kind))
    assert policy.ask().index == 3
    for index, due in RELEASED[kind]["due"]:
        with pytest.raises(ValueError, match="expects only"):
            answer(policy, np.add(due, np.greater(due, 0)), batch=index)
        answer(policy, due, batch=index)
    if policy.clients == "per_reward":
        assert_array_equal(policy.summary().reports, policy.summary().pulls)
    assert policy.ask().index == 4


@pytest.mark.parametrize("kind", ["paper", "per_arm_paper"])
def test_the_papers_rule_still_sees_the_open_batch_apart(kind):
    policy = rbl.load(path_of(kind))
    batch, sample = policy.ask(), policy._parts.evidence.fit_of_open_batch().sample
    asked = np.bincount(batch.arms, batch.counts if kind == "paper" else None, 4)
    assert_array_equal(sample.totals + sample.rejected, asked - RELEASED[kind]["due"][-1][1])


@pytest.mark.parametrize("kind", UNFINISHED)
def test_it_is_saved_anew_and_played_to_its_horizon(kind, tmp_path):
    old = rbl.load(path_of(kind))
    old.save(tmp_path / "run.rbl")
    new = rbl.load(tmp_path / "run.rbl")
    for policy in old, new:
        policy.close_batch()
        while not policy.done:
            batch = policy.ask()
            counts = batch.counts if policy.clients == "per_reward" else None
            answer(policy, np.bincount(batch.arms, counts, 4).astype(int))
    assert_same_state(old, new)
    assert new.best_arm == 1 and new.summary().pulls.sum() == 900


def test_a_finished_run_stays_finished():
    assert rbl.load(path_of("finished")).done


def test_an_old_run_takes_names_counts_sources_and_new_arms():
    policy = rbl.load(path_of("response"))
    policy.close_batch()
    policy.add_arms([[0, 0, 0, 1]], new_features=1)
    for shop in range(10):
        policy.observe([4, 4], policy.privacy.outputs, counts=[6, 94], sources=shop)
    policy.retire("a")
    assert policy.best_arm == 4 and len(policy.sources().names) == 10
    assert policy.summary().reports.tolist() == [*RELEASED["response"]["reports"], 1000]
