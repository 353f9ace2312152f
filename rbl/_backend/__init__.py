"""The one switch between the compiled kernels and their NumPy twins.

Each module here states a family's kernels as a Protocol, against which mypy checks both backends.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager


def resolve(backend: str | None) -> str:
    """Return the backend's name: the argument, else `RBL_BACKEND`, else "compiled"."""
    source = "backend"
    if backend is None:
        source, backend = "RBL_BACKEND", os.environ.get("RBL_BACKEND") or "compiled"
    if not isinstance(backend, str) or backend not in ("compiled", "numpy"):
        raise ValueError(f"{source} must be 'compiled' or 'numpy', got {backend!r}")
    return backend


@contextmanager
def compiled_import() -> Iterator[None]:
    """Explain a missing extension. The twins never stand in for it unasked."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"rbl's compiled kernels cannot be loaded ({error}). Build them with "
            "'pip install .', or pass backend='numpy' for the slow reference code."
        ) from error
