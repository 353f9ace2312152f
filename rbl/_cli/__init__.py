"""The ``rbl`` command: run a subcommand, and turn errors and warnings into single lines."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from rbl._cli import commands, options
from rbl.checks import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        settings = options.parse(argv)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                commands.execute(settings)
            finally:
                _show_warnings(caught)
    except options.UsageError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        # Python flushes standard output again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", 1)
    except (ValueError, ArithmeticError, MemoryError, ImportError) as error:
        return _fail(str(error) or type(error).__name__, 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"rbl: error: {printable(message)}", file=sys.stderr)
    return status


def _show_warnings(caught: list[warnings.WarningMessage]) -> None:
    """Print one line for each kind of warning, however many runs or glyphs raised it."""
    kinds: dict[str, list[str]] = {}
    for warning in caught:
        message = str(warning.message)
        kinds.setdefault(re.sub(r"(?<!\w)\d[\d,.e+-]*|\(.*?\)", "", message), []).append(message)
    for first, *others in kinds.values():
        more = f" (and {len(others):,} more like it)" if others else ""
        print(f"rbl: warning: {printable(first)}{more}", file=sys.stderr)
