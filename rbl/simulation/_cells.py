"""A table's cells as text: how they are compared, and how messages show them."""

import unicodedata

from rbl.checks import printable

_LONGEST_SHOWN = 60  # Characters, so that a message with two cells still fits a few lines.


def trim(cell: str) -> str:
    """Return a cell without the spaces and invisible marks around it."""
    return unicodedata.normalize("NFC", cell.strip().strip("\0\ufeff\u200b").strip())


def quoted(text: str) -> str:
    """Return a cell or a column name as a message shows it."""
    return f"'{printable(text, _LONGEST_SHOWN)}'"
