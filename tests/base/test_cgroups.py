"""A container's limits are found in both versions of cgroups, at any depth."""

import math

import pytest

from rbl._base import cgroups, resources

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "31 24 0:27 {} /sys/fs/cgroup/cpu,cpuacct ro master:9 - cgroup cgroup rw,cpu,cpuacct"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


def system(root, groups, mounts, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


SYSTEMS = {
    "version 2": ("0::/", V2, {"cpu.max": "150000 100000\n"}, 1.5),
    "version 2, no limit": ("0::/", V2, {"cpu.max": "max 100000\n"}, math.inf),
    "version 2, a parent is tighter": (
        "0::/pods/one/box",
        V2,
        {
            "pods/cpu.max": "800000 100000",
            "pods/one/cpu.max": "100000 50000",
            "pods/one/box/cpu.max": "max 100000",
            "pods/other/cpu.max": "1000 100000",
        },
        2,
    ),
    "version 2, mounted elsewhere": (
        "0::/a",
        V2.replace("/sys/fs/cgroup", r"/sys/fs/cgroup/my\040groups"),
        {"my groups/a/cpu.max": "300000 100000"},
        3,
    ),
    "version 1, on the host": (
        "5:cpuset:/other\n4:cpu,cpuacct:/a/b\n0::/",
        V1.format("/"),
        version_1("cpu,cpuacct/a", 50_000)
        | version_1("cpu,cpuacct/a/b", -1)
        | version_1("cpu,cpuacct/other", 1000),
        0.5,
    ),
    "version 1, nested in a container": (
        "4:cpu,cpuacct:/docker/1f/job",
        V1.format("/docker/1f"),
        version_1("cpu,cpuacct", 400_000) | version_1("cpu,cpuacct/job", 200_000),
        2,
    ),
    "version 1, no limit": ("4:cpu:/", "", version_1("cpu", -1), math.inf),
    "no list of mounts": ("", "", version_1("cpu", 300_000), 3),
    "nonsense": ("?", "?", {"cpu.max": "0 0", "cpu/cpu.cfs_quota_us": "many"}, math.inf),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_cpu_quota(name, tmp_path):
    *description, quota = SYSTEMS[name]
    assert cgroups.cpu_quota(system(tmp_path, *description)) == quota


def test_a_system_without_cgroups_has_no_limits(tmp_path):
    assert cgroups.cpu_quota(tmp_path) == cgroups.memory_limit(tmp_path) == math.inf


def test_memory_limit(tmp_path):
    files = {"a/memory.max": "4096\n", "a/b/memory.max": "max\n"}
    assert cgroups.memory_limit(system(tmp_path, "0::/a/b", V2, files)) == 4096
    files = {"memory/c/memory.limit_in_bytes": "1024\n"}
    assert cgroups.memory_limit(system(tmp_path, "3:memory:/c", "", files)) == 1024


@pytest.mark.parametrize(("quota", "threads"), [(0.2, 1), (1, 1), (2.5, 3), (math.inf, 16)])
def test_the_default_thread_count_respects_the_quota(quota, threads, monkeypatch):
    for variable in ("RBL_NUM_THREADS", *resources._THREAD_VARIABLES):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(resources, "_blas_thread_getter", lambda: None)
    monkeypatch.setattr(resources, "_quota_threads", resources._quota_threads.__wrapped__)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    assert resources.thread_count() == threads
    monkeypatch.setenv("RBL_NUM_THREADS", "5")
    assert resources.thread_count() == 5
