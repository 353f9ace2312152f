"""The saved file: a ZIP of one JSON header and NumPy arrays. `docs/experiment.md` lists them."""

import contextlib
import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._evidence.ledger import Ledger

FORMAT = 1
_MAGIC = "rbl policy"
_HEADER = "header.json"


class UnreadableError(ValueError):
    """The message is complete: it names the file and the cause."""


def write(path: Any, header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
    """Write beside `path` and rename over it, so that it is never partly written."""
    target = Path(os.path.realpath(_checked(path)))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as bundle:
                bundle.writestr(_HEADER, json.dumps({"kind": _MAGIC, "format": FORMAT} | header))
                for name, array in arrays.items():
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


def ledger_arrays(name: str, ledger: Ledger) -> dict[str, NDArray[Any]]:
    reports = ledger.reports()
    groups = np.column_stack([reports.arms, reports.pulls, reports.counts, reports.rejected])
    return {f"{name}_groups": groups, f"{name}_values": reports.values}


class Archive:
    """A saved file, read whole. Its arrays are checked as they are taken out."""

    def __init__(self, path: Any) -> None:
        self.path = _checked(path)
        with open(self.path, "rb") as file:
            if file.read(4) != b"PK\x03\x04":
                raise UnreadableError(f"{self.path} is not a saved rbl policy")
            try:
                with zipfile.ZipFile(file) as bundle:
                    self.header = self._read_header(bundle)
                    names = [name for name in bundle.namelist() if name.endswith(".npy")]
                    self._arrays = {name[:-4]: _read_array(bundle, name) for name in names}
            except UnreadableError:
                raise
            except Exception as error:  # zipfile and NumPy raise many kinds on damaged bytes
                raise self.damaged(error) from error

    def damaged(self, cause: object) -> UnreadableError:
        return UnreadableError(f"{self.path} is truncated or damaged: {cause}")

    def array(
        self,
        name: str,
        dtype: Any,
        shape: tuple[int | None, ...],
        low: float = -np.finfo(float).max,
        high: float = np.finfo(float).max,
    ) -> NDArray[Any]:
        """Return an array of the given type and shape (None is any length) within the limits."""
        array = self._arrays[name].astype(dtype, casting="equiv", copy=False)
        sizes = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(want not in (None, got) for want, got in sizes):
            raise self.damaged(f"{name} has shape {array.shape}")
        if array.size and not (low <= array.min() and array.max() <= high):
            raise self.damaged(f"{name} is out of range")
        return array

    def ledger(self, name: str, n_arms: int) -> Ledger:
        groups = self.array(f"{name}_groups", np.int64, (None, 4), 0)
        values = self.array(f"{name}_values", np.float64, (groups[:, 2].sum(),), -1e150, 1e150)
        ledger, start = Ledger(), 0
        for arm, pulls, count, rejected in groups.tolist():
            if arm >= n_arms or pulls < 1 or count + rejected < 1:
                raise self.damaged(f"{name}_groups is out of range")
            ledger.add(arm, pulls, values[start : start + count], rejected)
            start += count
        return ledger

    def _read_header(self, bundle: zipfile.ZipFile) -> dict[str, Any]:
        header = json.loads(bundle.read(_HEADER)) if _HEADER in bundle.namelist() else None
        if not isinstance(header, dict) or header.get("kind") != _MAGIC:
            raise UnreadableError(f"{self.path} is not a saved rbl policy")
        if header["format"] > FORMAT:
            raise UnreadableError(
                f"{self.path} has format {header['format']}, from a newer rbl; this one reads up "
                f"to format {FORMAT}. Upgrade rbl to open it."
            )
        return header


def _read_array(bundle: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with bundle.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end is also what verifies the checksum
            raise ValueError(f"{name} is longer than its array")
    return array


def _checked(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a file path, got {type(path).__name__}")
    return os.fsdecode(path)
