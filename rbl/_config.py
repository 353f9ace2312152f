"""Report how rbl runs on this machine."""

import platform
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import scipy

from rbl import _backend
from rbl._base import resources

try:
    VERSION = version("rbl")
except PackageNotFoundError:
    VERSION = "unknown (not installed)"


def _instructions() -> str:
    with _backend.compiled_import():
        from rbl._core.base.dense import instructions
    return instructions()


def show_config() -> None:
    """Print the backend, vector instructions, BLAS and threads in use."""
    backend = _backend.resolve(None)
    compiled = backend == "compiled"
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    lines = {
        "rbl": VERSION,
        "backend": backend,
        "vector instructions": (_instructions() if compiled else "NumPy's own"),
        "BLAS": f"{blas['name']} {blas.get('version', '')}",
        "threads": resources.thread_count(),
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
    }
    for name, value in lines.items():
        print(f"{name}: {value}")
