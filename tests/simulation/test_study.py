"""Studies give the same numbers everywhere, with the right intervals and plain-text plots."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import rbl
from rbl.simulation import Attack, LinearEnvironment, Uniform, _progress, compare

INSTANCES = partial(LinearEnvironment.random, 12, 3)


def small_study(seeds=4, **options):
    privacy = rbl.Laplace(4, (-1.6, 1.6))
    policies = {
        "elimination": partial(rbl.RobustElimination, noise_scale=0.3, privacy=privacy),
        "Thompson": partial(rbl.RobustThompson, noise_scale=0.3),
        "uniform": Uniform,
    }
    return compare(policies, INSTANCES, 5000, seeds=seeds, attack=Attack("flip", 0.05), **options)


@pytest.fixture(scope="module")
def study():
    return small_study()


def numbers(study):
    return [
        (o.curve.tolist(), o.high.tolist(), [(r.counts.tolist(), r.removed) for r in o.runs])
        for o in study.outcomes.values()
    ]


def test_threads_give_the_same_numbers(study):
    with ThreadPoolExecutor(3) as executor:
        assert numbers(small_study(executor=executor)) == numbers(study)


def test_processes_give_the_same_numbers(study):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert numbers(small_study(executor=executor)) == numbers(study)


def test_a_dask_cluster_gives_the_same_numbers(study, cluster):
    assert numbers(small_study(executor=cluster.get_executor())) == numbers(study)


def test_a_run_depends_on_its_seed_alone(study):
    alone = small_study(seeds=[2]).outcomes["Thompson"]
    regrets = [run.regret for run in study.outcomes["Thompson"].runs]
    assert alone.regret == regrets[2]
    assert len(set(regrets)) == 4
    assert np.isnan(alone.interval).all()


def test_every_policy_meets_the_same_instances(study):
    other = compare({"only": Uniform}, INSTANCES, 5000, seeds=4)
    assert other.outcomes["only"].regret == study.outcomes["uniform"].regret


def test_curves_and_intervals_match_their_definitions(study):
    outcome = study.outcomes["uniform"]
    regrets = [run.regret for run in outcome.runs]
    expected = stats.t.interval(0.95, 3, np.mean(regrets), stats.sem(regrets))
    assert outcome.interval == pytest.approx(expected)
    assert outcome.curve == pytest.approx(np.mean(regrets) * study.pulls / 5000)
    assert study.pulls[[0, -1]].tolist() == [1, 5000]
    outcome = study.outcomes["elimination"]
    assert outcome.active[0] == 12
    assert outcome.active[-1] == np.mean([run.active[-1] for run in outcome.runs]) < 6


def test_a_study_survives_pickle_and_deepcopy(study):
    assert numbers(pickle.loads(pickle.dumps(copy.deepcopy(study)))) == numbers(study)


@pytest.mark.parametrize(("terminal", "progress"), [(True, None), (False, True)])
def test_progress_is_shown_and_erased(capsys, monkeypatch, terminal, progress):
    monkeypatch.setattr(_progress, "_FIRST_DELAY", 0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compare({"uniform": Uniform}, INSTANCES, 100, seeds=2, progress=progress)
    _, half, whole, erased, last = capsys.readouterr().err.split("\r")
    assert " 50%" in half and "100%" in whole
    assert (erased, last) == (" " * len(whole), "")


def test_no_progress_goes_to_a_file(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_FIRST_DELAY", 0)
    compare({"uniform": Uniform}, INSTANCES, 100, seeds=2)
    assert capsys.readouterr().err == ""


def test_a_workers_error_reaches_the_caller():
    policies = {"bad": partial(Uniform, clients="nobody")}
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="clients must be"):
        compare(policies, INSTANCES, 100, executor=executor)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": {}}, "policies is empty"),
        ({"policies": {"made": Uniform(np.eye(2), 9)}}, "callables that make a policy"),
        ({"policies": {"short": lambda arms, n, rng: Uniform(arms, 5)}}, "made 5 pulls"),
        ({"environment": np.eye(2)}, "environment must be"),
        ({"environment": lambda rng: None}, "must return an Environment"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"seeds": [-1]}, "each seed must be at least 0"),
        ({"seeds": 10**13}, "GiB of memory"),
        ({"executor": 2}, "executor must be an Executor"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"policies": {"uniform": Uniform}, "environment": INSTANCES, "horizon": 10}
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        compare(**arguments | changes)


def test_the_plot_draws_the_curves(study):
    pytest.importorskip("matplotlib")
    regret, arms = study.plot().axes
    for outcome, left, right in zip(study.outcomes.values(), regret.lines, arms.lines, strict=True):
        np.testing.assert_array_equal(left.get_ydata(), outcome.curve)
        np.testing.assert_array_equal(right.get_ydata(), outcome.active)


def test_names_stay_text_in_a_plot_even_without_regret(tmp_path):
    pytest.importorskip("matplotlib")
    names = [r"$6 or $\bad{$", "_hidden", "<b>\x1b[31m"]
    study = compare(dict.fromkeys(names, Uniform), LinearEnvironment([[1]], [1]), 1, seeds=1)
    study.plot(tmp_path / "plot.svg", title="$1 to $2")
    texts = {node.text for node in ElementTree.parse(tmp_path / "plot.svg").iterfind(".//{*}text")}
    assert {*names[:2], r"<b>\x1b[31m", "$1 to $2"} <= texts


def test_the_extras_are_not_imported_until_used():
    code = "import sys, rbl._cli; print({'matplotlib', 'dask', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
