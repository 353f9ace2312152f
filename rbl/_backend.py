"""The one switch between the compiled kernels and their NumPy twins."""

import os
from importlib import import_module
from typing import Any

_PACKAGES = {"compiled": "rbl._core", "numpy": "rbl._fallback"}


def resolve(backend: str | None) -> str:
    """Return the backend's name: the argument, else `RBL_BACKEND`, else "compiled"."""
    source = "backend"
    if backend is None:
        source, backend = "RBL_BACKEND", os.environ.get("RBL_BACKEND") or "compiled"
    if not isinstance(backend, str) or backend not in _PACKAGES:
        raise ValueError(f"{source} must be 'compiled' or 'numpy', got {backend!r}")
    return backend


def kernels(module: str, backend: str | None) -> Any:
    """Return one kernel module of the chosen backend. A missing extension is an error."""
    name = resolve(backend)
    try:
        return import_module(f"{_PACKAGES[name]}.{module}")
    except ImportError as error:
        raise ImportError(
            f"rbl's {name} kernel {module!r} cannot be loaded ({error}). Build it with "
            "'pip install .', or pass backend='numpy' for the slow reference code."
        ) from error
