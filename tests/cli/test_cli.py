"""The command line: its results, its one-line errors, and labels that stay text."""

import json
import os
import subprocess
import sys
import warnings
from functools import partial

import pytest

import rbl
from rbl._cli import commands, main, options
from rbl.simulation import Attack, LinearEnvironment, ReplayEnvironment, compare

POLICIES = ["robust elimination", "robust Thompson", "least squares", "uniform"]
RANGE_CHECK = "range check, then plain Thompson"
SMALL = "simulate --arms 12 --dimension 3 --horizon 2e3"


@pytest.fixture
def command(capsys):
    def command(words, *more):
        status = main([*words.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def result(command):
    def result(words, *more):
        status, out, err = command(words, *more, "--json")
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return result


@pytest.fixture
def table(tmp_path):
    def table(best, name="table.csv"):
        rows = [f'"{best}",1.0,1', "007,1.0,0", f'"{best}",2,0.5', "007,2,0"] * 5 + ["007,2,"]
        path = tmp_path / name
        path.write_text("\n".join(["offer,size,y", *rows]), encoding="utf-8")
        return "replay --reward y --factors offer,size --horizon 3000", path

    return table


def regrets(result):
    return {name: policy["regret"] for name, policy in result["policies"].items()}


def test_the_default_simulation_shows_the_robust_policies_winning(result):
    elimination, thompson, baseline, uniform = regrets(result("simulate")).values()
    assert max(elimination, thompson) < min(baseline, uniform) / 10


def test_the_seed_decides_the_run_on_both_backends(result, backend, monkeypatch):
    monkeypatch.setenv("RBL_BACKEND", backend)
    first, again, other = (result(SMALL, "--epsilon", 2, "--seed", seed) for seed in (1, 1, 2))
    assert first["backend"] == backend
    assert regrets(first) == regrets(again) != regrets(other)


@pytest.mark.parametrize(
    ("flags", "arguments", "attack"),
    [
        ("--attack none --rule paper --batches 4", {"rule": "paper", "batches": 4}, None),
        *(
            (f"--estimator {name}", {"estimator": name}, Attack("huge"))
            for name in ("sampled", "least_squares")
        ),
        ("--attack flip --contamination 0.2", {"contamination": 0.2}, Attack("flip", 0.2)),
        ("--attack bury_only --start 2 --rate 0.5", {}, Attack("bury_only", start=2, rate=0.5)),
        (
            "--epsilon 3 --mechanism randomized_response --bounds -1 1 --attack stealth",
            {"privacy": rbl.RandomizedResponse(3, (-1, 1))},
            Attack("stealth"),
        ),
        *(
            (
                f"--epsilon 1 --clients per_arm --stage {stage}",
                {"privacy": rbl.Laplace(1, (-1.6, 1.6)), "clients": "per_arm"},
                Attack("huge", stage=stage),
            )
            for stage in ("before", "after")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*:UserWarning")
def test_flags_mean_what_the_library_arguments_mean(result, flags, arguments, attack):
    policy = partial(rbl.RobustElimination, noise_scale=0.3, **arguments)
    instances = partial(LinearEnvironment.random, 12, 3)
    study = compare({"it": policy}, instances, 2000, seeds=[5, 6], attack=attack)
    printed = result(f"{SMALL} --seed 5 --seeds 2 {flags}")["policies"]["robust elimination"]
    assert [(run["regret"], run["corrupted"]) for run in printed["runs"]] == [
        (run.regret, run.corrupted) for run in study.outcomes["it"].runs
    ]


@pytest.mark.parametrize("seeds", [1, 3])
def test_the_table_shows_the_numbers_of_the_json(command, result, seeds):
    lines = command(SMALL, "--seeds", seeds)[1].splitlines()[-4:]
    policies = result(SMALL, "--seeds", seeds)["policies"]
    assert list(policies) == POLICIES
    for line, (name, policy) in zip(lines, policies.items(), strict=True):
        cells = line.removeprefix(name).replace(",", "").split()
        assert float(cells[0]) == pytest.approx(policy["regret"], rel=0.01)
        assert f"{policy['removed']:.0f}" in cells


def test_a_range_check_stops_huge_values_but_not_possible_ones(result):
    words = f"{SMALL} --rewards binary --baselines --attack"
    huge, bury = (result(words, attack)["policies"] for attack in ("huge", "bury"))
    assert huge[RANGE_CHECK]["removed"] == huge[RANGE_CHECK]["corrupted"] > 100
    assert huge[RANGE_CHECK]["regret"] == huge["liars known"]["regret"]
    assert bury[RANGE_CHECK]["removed"] == 0 < bury[RANGE_CHECK]["corrupted"]


def test_sleepers_that_never_wake_are_pointed_out(command):
    assert "after 4 batches, so nobody lied" in command(f"{SMALL} --batches 4 --start 4")[2]


def test_a_policy_that_heard_only_impossible_reports_chooses_none(command, result):
    words = "simulate --horizon 1 --epsilon 1 --contamination 0.24 --seed"
    seed = next(s for s in range(50) if result(words, s)["policies"][POLICIES[0]]["removed"])
    assert result(words, seed)["policies"][POLICIES[0]]["chosen_arm"] is None
    assert command(words, seed)[1].splitlines()[-4].endswith(" none")


def test_replay_names_arms_and_reports_blank_rewards(command, result, table):
    status, out, err = command(*table("$6 off"))
    assert status == 0
    assert "20 rows (and 1 with a blank reward)" in out
    assert out.count("$6 off | 1.0 (the best)") == 4
    assert err == "rbl: warning: left out 1 of 21 rows, whose reward is blank\n"
    environment = result(*table("08"))["environment"]
    assert environment["best_arm"]["levels"] == {"offer": "08", "size": "1.0"}
    assert environment["blank_rewards"] == 1


def test_labels_cannot_drive_the_terminal(command, result, table):
    label = "\x1b[31mred\x9b\n\u202eé"
    out = command(*table(label))[1]
    assert r"\x1b[31mred\x9b\n\u202eé | 1.0" in out
    assert out.replace("\n", "").isprintable()
    assert result(*table(label))["environment"]["best_arm"]["levels"]["offer"] == label


def test_a_plot_is_written_with_the_files_text(command, table, tmp_path):
    pytest.importorskip("matplotlib")
    assert command(*table("a", "$x^$.csv"), "--plot", tmp_path / "plot.svg")[0] == 0
    assert "y in $x^$.csv" in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_a_plot_without_matplotlib_is_refused_before_the_runs(command, monkeypatch):
    monkeypatch.setattr(options, "find_spec", lambda name: None)
    status, out, err = command("simulate --plot plot.png")
    assert (status, out) == (2, "")
    assert "need matplotlib" in err


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "required"),
        ("simulate --horizon 0", 2, "--horizon: the value must be at least 1"),
        ("simulate --horizon many", 2, "expected a number"),
        ("simulate --hor 5", 2, "unrecognized"),
        ("simulate --epsilon nan", 2, "must be finite"),
        ("simulate --contamination 0.25", 2, "below 0.25"),
        ("simulate --attack loud", 2, "invalid choice"),
        ("simulate --sources 1", 2, "at least 2"),
        ("simulate --tastes 0.1", 2, "needs --sources"),
        ("simulate --sources 9 --clients per_arm", 2, "need --clients per_reward"),
        ("simulate --rewards binary --noise 1", 2, "needs --rewards gaussian"),
        ("simulate --attack none --start 3", 2, "need --attack"),
        ("replay table.csv --reward y --factors offer --source who", 1, "no column 'who'"),
        ("simulate --bounds 0 1", 2, "needs --epsilon"),
        ("simulate --epsilon 1 --bounds 1 0", 2, "LOW below HIGH"),
        ("simulate --epsilon 1 --clients per_arm --mechanism randomized_response", 2, "laplace"),
        ("simulate --plot plot.csv", 2, "must end in .png"),
        ("simulate --plot absent/plot.png", 2, "no folder 'absent'"),
        ("simulate --arms 1e12", 1, "GiB of memory"),
        ("replay absent.csv --reward y --factors offer", 1, "absent.csv: No such file"),
        ("replay . --reward y --factors offer", 1, "Is a directory"),
        ("replay table.csv --reward z --factors offer", 1, "columns are 'offer', 'size', 'y'"),
        ("replay table.csv --reward offer --factors size", 1, "table.csv: line 2 has 'a'"),
    ],
)
def test_an_error_is_one_line(command, table, tmp_path, monkeypatch, words, status, message):
    table("a")
    monkeypatch.chdir(tmp_path)
    code, out, err = command(words)
    assert (code, out) == (status, "")
    assert err.startswith("rbl: error: ") and err.count("\n") == 1
    assert message in err


def test_repeated_warnings_and_an_interrupt_are_single_lines(command, monkeypatch):
    def execute(settings):
        for count in (1000, 20, 3):
            warnings.warn(f"removed {count:,}\nreports", rbl.ConvergenceWarning, stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "execute", execute)
    status, _, err = command("simulate")
    assert status == 130
    assert err.splitlines() == [
        r"rbl: warning: removed 1,000\nreports (and 2 more like it)",
        "rbl: error: interrupted",
    ]


def test_the_module_runs_on_an_ascii_terminal(table):
    words, path = table("é")
    done = subprocess.run(
        [sys.executable, "-m", "rbl", *words.split(), path],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0
    assert rb"\xe9 | 1.0 (the best)" in done.stdout


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        arguments = [sys.executable, "-m", "rbl", *SMALL.split(), "--attack", "none"]
        done = subprocess.run(arguments, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("estimator", ["filter", "sampled"])
def test_on_the_climate_data_regret_is_under_a_fifth_of_the_baselines(
    result, data_folder, estimator
):
    regret = regrets(
        result(
            "replay --reward choice --factors cost_usd,participation,sanctions --horizon 200000 "
            f"--epsilon 1 --contamination 0.05 --attack huge --seeds 4 --estimator {estimator}",
            data_folder / "climate_conjoint.csv",
        )
    )
    assert regret["robust elimination"] < regret["least squares"] / 5
    assert regret["robust Thompson"] < regret["least squares"] / 5


@pytest.mark.parametrize("reward", ["gave", "amount"])
def test_on_the_charity_data_gifts_are_not_outliers(result, data_folder, reward):
    path, factors = data_folder / "karlan_list_charity.csv", "match_ratio,match_cap,ask_multiple"
    policies = result(f"replay --reward {reward} --factors {factors}", path)["policies"]
    gave = ReplayEnvironment.from_csv(path, reward="gave", factors=factors.split(","))
    fewest_gifts = 200_000 * gave.means.min()
    assert policies["robust elimination"]["removed"] < 0.01 * fewest_gifts
    assert policies["robust Thompson"]["removed"] < 0.01 * fewest_gifts
