"""The limits that Linux control groups put on this process: what a container may use.

A group is bound by every group above it, so a limit is the smallest on the way to the root.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' worth of time the process may use, or infinity."""
    quotas = [math.inf]
    for folder in _folders(root, "cpu"):
        version_1 = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        match _numbers(folder, "cpu.max") or _numbers(folder, *version_1):
            case [time, period]:
                quotas.append(time / period)
    return min(quotas)


def memory_limit(root: Path = Path("/")) -> float:
    """Return how many bytes the process may use, or infinity."""
    limits = [math.inf]
    for folder in _folders(root, "memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of the process's group and of each visible one above, in both versions."""
    groups = {"cgroup": "/", "cgroup2": "/"}
    for names, group in re.findall(r"^\d+:([^:\n]*):(.*)", _text(root / "proc/self/cgroup"), re.M):
        if not names or controller in names.split(","):
            groups["cgroup" if names else "cgroup2"] = group
    # Each mount is the group at its top, its place, its version and its controllers.
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)",
        _text(root / "proc/self/mountinfo"),
        re.M,
    )
    usual = [
        ("/", "/sys/fs/cgroup", "cgroup2", ""),
        ("/", f"/sys/fs/cgroup/{controller}", "cgroup", controller),
    ]
    for top, place, version, names in mounts + usual:
        if version == "cgroup2" or controller in names.split(","):
            group, top = PurePosixPath(groups[version]), _unescaped(top)
            inside = group.is_relative_to(top) and ".." not in group.parts
            steps = group.relative_to(top).parts if inside else ()
            for depth in range(len(steps) + 1):
                yield root.joinpath(_unescaped(place).lstrip("/"), *steps[:depth])


def _numbers(folder: Path, *files: str) -> list[int]:
    """Return the positive integers in the files. No limit is written as "max" or as -1."""
    words = [word for file in files for word in _text(folder / file).split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
