"""The saved file: a ZIP of one JSON header and NumPy arrays. `docs/saving.md` lists them."""

import contextlib
import errno
import json
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base import resources

FORMAT = 2
Members = dict[str, NDArray[Any]]

_MAGIC = "rbl policy"
_HEADER = "header.json"
# rbl stores members uncompressed, so only a file that was packed again can exceed its own size.
_MOST_EXPANSION = 16 << 20
_NPY_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class UnreadableError(ValueError):
    """The message is complete: it names the file and the cause."""


def write(path: Any, header: dict[str, Any], members: Members) -> None:
    """Write beside `path` and rename over it, so that it is never partly written."""
    target = Path(os.path.realpath(_checked(path)))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            with contextlib.suppress(FileNotFoundError):
                _take_over_access(file.fileno(), os.stat(target))
            with zipfile.ZipFile(file, "w") as bundle:
                bundle.writestr(_HEADER, json.dumps({"kind": _MAGIC, "format": FORMAT} | header))
                for name, array in members.items():
                    with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename is not None:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Archive:
    """An open saved file. An array is read, and checked, only when a part asks for it."""

    def __init__(self, path: str, bundle: zipfile.ZipFile) -> None:
        self._bundle = bundle
        unpacked, size = sum(entry.file_size for entry in bundle.infolist()), os.path.getsize(path)
        if unpacked > size + _MOST_EXPANSION:
            raise UnreadableError(
                f"{path} would unpack to {unpacked:,} bytes, and the limit is its own size plus "
                f"{_MOST_EXPANSION >> 20} MiB. rbl saves without compression"
            )
        resources.require_memory(f"opening {path}", 2 * unpacked)
        header = json.loads(bundle.read(_HEADER)) if _HEADER in bundle.namelist() else None
        if not isinstance(header, dict) or header.get("kind") != _MAGIC:
            raise UnreadableError(f"{path} is not a saved rbl policy")
        if header["format"] > FORMAT:
            raise UnreadableError(
                f"{path} has format {header['format']}, from a newer rbl; this one reads up "
                f"to format {FORMAT}. Upgrade rbl to open it."
            )
        self.header: dict[str, Any] = header
        self.derived: Members = {}  # what a migration puts in place of the members

    def __contains__(self, name: str) -> bool:
        return name in self.derived or f"{name}.npy" in self._bundle.namelist()

    def array(
        self,
        name: str,
        dtype: Any,
        shape: tuple[int | None, ...],
        low: float = -np.finfo(float).max,
        high: float = np.finfo(float).max,
    ) -> NDArray[Any]:
        """Return an array of the given type and shape (None is any length) within the limits."""
        array = self.derived[name] if name in self.derived else self._read(name)
        array = array.astype(dtype, casting="equiv", copy=False)
        sizes = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(want not in (None, got) for want, got in sizes):
            raise ValueError(f"{name} has shape {array.shape}")
        if array.size and not (low <= array.min() and array.max() <= high):
            raise ValueError(f"{name} is out of range")
        return array

    def _read(self, name: str) -> NDArray[Any]:
        entry = self._bundle.getinfo(f"{name}.npy")
        with self._bundle.open(entry) as member:
            shape, _, dtype = _NPY_HEADERS[np.lib.format.read_magic(member)](member)
            # Checked before any allocation. Reading to the very end also verifies the checksum.
            if member.tell() + math.prod(shape) * dtype.itemsize != entry.file_size:
                raise ValueError(f"{name} is not as long as its array")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def read(path: Any) -> Iterator[Archive]:
    """Open a saved file. Whatever goes wrong while it is open is put down to damage."""
    path = _checked(path)
    with open(path, "rb") as file:
        if file.read(4) != b"PK\x03\x04":
            raise UnreadableError(f"{path} is not a saved rbl policy")
        try:
            with zipfile.ZipFile(file) as bundle:
                yield Archive(path, bundle)
        except (UnreadableError, MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile and NumPy raise many kinds on damaged bytes
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise UnreadableError(f"{path} is truncated or damaged: {cause}") from error


def _take_over_access(draft: int, old: os.stat_result) -> None:
    """Give the draft the old file's owner, group and mode, and nobody else its group's rights."""
    for owner in (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(draft, owner, old.st_gid)
            break
    withheld = 0 if os.fstat(draft).st_gid == old.st_gid else stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.fchmod(draft, stat.S_IMODE(old.st_mode) & ~withheld)


def _checked(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a file path, got {type(path).__name__}")
    name = os.fsdecode(path)
    if os.path.exists(name) and not os.path.isfile(name):
        code = errno.EISDIR if os.path.isdir(name) else errno.EINVAL
        raise OSError(code, "path must be a regular file, not a folder, pipe or device", name)
    return name
