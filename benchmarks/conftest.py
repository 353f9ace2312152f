"""Collect only the timed tests: the other modules have no doctests, and some import a peer."""

from pathlib import Path

collect_ignore = [
    path.name for path in Path(__file__).parent.glob("*.py") if not path.name.startswith("test_")
]
