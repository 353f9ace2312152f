"""Saving and loading."""

import copy
import io
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playing import answers, assert_same_state, finish, sphere

import rbl

DATA = Path(__file__).parents[1] / "data"
ENVIRONMENT = sphere(0, 8, 3)
KINDS = [
    (rbl.RobustElimination, {}),
    (rbl.RobustElimination, {"rule": "paper", "contamination": 0, "bounds": (-3, 3)}),
    (rbl.RobustElimination, {"rule": "certified", "privacy": rbl.RandomizedResponse(1, (-2, 2))}),
    (rbl.RobustElimination, {"clients": "per_arm", "nu": 0.1, "estimator": "least_squares"}),
    (rbl.RobustElimination, {"estimator": "sampled"}),
    (rbl.RobustThompson, {"backend": "numpy"}),
    (rbl.RobustThompson, {"clients": "per_arm", "privacy": rbl.Laplace(2, (-2, 2))}),
]


def reloaded(policy, folder):
    policy.save(folder / "run.rbl")
    return rbl.load(folder / "run.rbl")


def rewrite(path, member, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    members[member] = change(members.get(member))
    with zipfile.ZipFile(path, "w", compression) as bundle:
        for name, content in members.items():
            bundle.writestr(name, content)


@pytest.fixture
def saved(tmp_path):
    policy = rbl.RobustThompson(ENVIRONMENT.arms, 2000, noise_scale=0.3, rng=0)
    policy.tell(*answers(policy, ENVIRONMENT.means))
    policy.save(tmp_path / "run.rbl")
    return tmp_path / "run.rbl"


@pytest.mark.parametrize(("make", "options"), KINDS)
@pytest.mark.parametrize("way", ["file", "pickle", "deepcopy"])
@pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning", "ignore::rbl.DataWarning")
def test_a_run_continues_exactly_from_any_point(tmp_path, make, options, way):
    pause = {
        "file": lambda policy: reloaded(policy, tmp_path),
        "pickle": lambda policy: pickle.loads(pickle.dumps(policy)),
        "deepcopy": copy.deepcopy,
    }[way]

    def run(pause):
        policy = pause(make(ENVIRONMENT.arms, 2000, batches=5, noise_scale=0.3, rng=0, **options))
        batches = []
        while not policy.done:
            batches.append(policy.ask())
            pulled, reports = answers(policy, ENVIRONMENT.means)
            policy = pause(policy)
            policy.tell(pulled[2:], reports[2:])
            policy = pause(policy)
            policy.close_batch()
            policy.retire([batches[-1].index] if len(batches) < 3 else [])
            policy = pause(policy)
            policy.tell(pulled[:1], reports[:1], batch=batches[-1].index)
        return pause(policy), batches

    (stopped, stopped_batches), (steady, steady_batches) = run(pause), run(lambda policy: policy)
    assert stopped_batches == steady_batches
    assert_same_state(stopped, steady)
    assert str(pickle.loads(pickle.dumps(steady.summary()))) == str(stopped.summary())


@pytest.mark.parametrize(
    "index",
    [
        ["é", "007"],
        [1.5, 2**40],
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
        pd.to_datetime(["2020-01-01", "2020-01-02"]),
    ],
)
def test_names_survive(tmp_path, index):
    policy = rbl.RobustThompson(pd.DataFrame(np.eye(2), index=index), 10, noise_scale=1)
    assert reloaded(policy, tmp_path).summary().names == policy.summary().names


@pytest.mark.parametrize("name", ["elimination", "thompson"])
def test_format_1_opens_whole(name):
    policy = rbl.load(DATA / f"format1_{name}.rbl")
    expected = json.loads((DATA / "format1.json").read_text())[name]
    summary = policy.summary().to_dict()
    assert summary.pop("estimate") == pytest.approx(expected["estimate"], abs=0.05)
    assert all(summary[key] == expected[key] for key in ("arm", "pulls", "reports", "active"))
    assert policy.privacy == rbl.Laplace(8, (-2, 2)) and policy.ask().index == 3
    policy.tell(expected["late_arm"], 0.0, batch=0)
    policy.close_batch()
    finish(policy, [0, 1, 0.5, 0.2])
    assert policy.best_arm == 1 and policy.summary().pulls.sum() == 4000


def test_every_truncation_is_a_clear_error(saved):
    whole = saved.read_bytes()
    for size in [*range(0, len(whole), 97), len(whole) - 1]:
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"run.rbl is (truncated|not a saved)"):
            rbl.load(saved)


def test_a_flipped_byte_is_an_error_or_harmless(saved):
    whole, original, refused = saved.read_bytes(), rbl.load(saved), 0
    for at in range(0, len(whole), 23):
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            assert_same_state(rbl.load(saved), original)
        except ValueError as error:
            refused += 1
            assert "run.rbl" in str(error)
    assert refused > len(whole) / 23 / 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 3}, "format 3, from a newer rbl"),
        ({"kind": "other"}, "not a saved rbl policy"),
        ({"policy": "os.system"}, "unknown"),
        ({"closed": 7}, "contradict"),
    ],
)
def test_an_edited_header_is_refused(saved, change, words):
    rewrite(saved, "header.json", lambda old: json.dumps(json.loads(old) | change))
    with pytest.raises(ValueError, match=words):
        rbl.load(saved)


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.ones(3))
    (tmp_path / "b.pkl").write_bytes(pickle.dumps({"a": 1}))
    for name in ("a.npz", "b.pkl"):
        with pytest.raises(ValueError, match="not a saved rbl policy"):
            rbl.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        rbl.load(tmp_path / "absent")
    with pytest.raises(TypeError, match="path"):
        rbl.load(3)


@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_leaves_the_old_file(saved, killed):
    # A file size limit stops the write part-way: with an error, or by default with a fatal signal.
    script = f"""
import resource, signal, rbl
policy = rbl.load({str(saved)!r})
policy.ask()
signal.signal(signal.SIGXFSZ, signal.SIG_DFL if {killed} else signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
policy.save({str(saved)!r})
"""
    before = saved.read_bytes()
    child = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert saved.read_bytes() == before
    if killed:
        assert child.returncode == -signal.SIGXFSZ
    else:
        assert "File too large" in child.stderr and os.listdir(saved.parent) == ["run.rbl"]


def test_saving_keeps_links_and_permissions(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o600)
    policy = rbl.load(link)
    policy.retire(0)
    policy.save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert 0 not in rbl.load(saved).active
    with pytest.raises(FileNotFoundError, match="nowhere/x'"):
        policy.save(saved.parent / "nowhere" / "x")


def test_a_new_file_is_private_and_an_old_one_keeps_its_group(saved):
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    groups = {54321} if os.geteuid() == 0 else set(os.getgroups()) - {saved.stat().st_gid}
    if not groups:
        pytest.skip("this user has one group")
    os.chown(saved, -1, min(groups))
    saved.chmod(0o640)
    rbl.load(saved).save(saved)
    assert (saved.stat().st_gid, stat.S_IMODE(saved.stat().st_mode)) == (min(groups), 0o640)


def test_a_pipe_is_neither_replaced_nor_waited_on(saved):
    pipe = saved.with_name("pipe")
    os.mkfifo(pipe)
    for call in (rbl.load(saved).save, rbl.load):
        with pytest.raises(OSError, match="regular file"):
            call(pipe)
    assert pipe.is_fifo()


def test_a_file_that_would_unpack_past_the_limit_is_refused(saved):
    rewrite(saved, "unused.npy", lambda _: bytes(17 << 20), zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="limit is its own size plus 16 MiB"):
        rbl.load(saved)


def test_an_array_that_claims_a_huge_shape_is_damage(saved):
    claim = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (8, 10**12)}
    np.lib.format.write_array_header_1_0(claim, layout)
    rewrite(saved, "arms.npy", lambda _: claim.getvalue())
    with pytest.raises(ValueError, match="damaged: arms is not as long"):
        rbl.load(saved)


def test_running_out_of_memory_is_not_called_damage(saved, monkeypatch):
    def exhausted(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr(np.lib.format, "read_array", exhausted)
    with pytest.raises(MemoryError):
        rbl.load(saved)


def test_impossible_counts_are_refused(tmp_path):
    def inflate(old):
        groups, new = np.load(io.BytesIO(old)), io.BytesIO()
        groups[0, 3] = 10**9
        np.save(new, groups)
        return new.getvalue()

    path = shutil.copy(DATA / "format1_thompson.rbl", tmp_path)
    rewrite(path, "pooled_groups.npy", inflate)
    with pytest.raises(ValueError, match="contradict"):
        rbl.load(path)


@pytest.mark.parametrize("seed", range(3))
def test_single_precision_arms_of_low_rank_resume_exactly(tmp_path, seed):
    rng = np.random.default_rng(seed)
    arms = rng.normal(size=(40, 3)).astype("f4") @ rng.normal(size=(3, 30)).astype("f4")
    policy = rbl.RobustThompson(arms, 5000, noise_scale=1, rng=seed)
    assert finish(reloaded(policy, tmp_path), arms[:, 0]) == finish(policy, arms[:, 0])
