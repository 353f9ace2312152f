"""A table's cells as text: how they are compared, and how messages show them."""

import re
import unicodedata

from rbl.checks import printable

_LONGEST_SHOWN = 60  # Characters, so that a message with two cells still fits a few lines.
# No-break, thin, ideographic and other spaces that differ from a plain one only in width.
_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
# Soft hyphens, zero-width spaces and direction marks. Joiners stay: they change a spelling.
_INVISIBLE = re.compile("[\u00ad\u061c\u180e\u200b\u200e\u200f\u2060\ufeff]")


def trim(cell: str) -> str:
    """Return a cell as it looks: with plain spaces, none around it, and no invisible marks."""
    if not cell.isascii():
        cell = _SPACES.sub(" ", _INVISIBLE.sub("", cell)).replace("\N{NON-BREAKING HYPHEN}", "-")
    return unicodedata.normalize("NFC", cell.strip().strip("\0").strip())


class Spellings(dict[str, str]):
    """Maps a column's cells to its levels. Cells that differ only in spacing are one level."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def __missing__(self, cell: str) -> str:
        level = trim(cell)
        self[cell] = self._first.setdefault(" ".join(level.split()), level)
        return self[cell]


def quoted(text: str) -> str:
    """Return a cell or a column name as a message shows it."""
    return f"'{printable(text, _LONGEST_SHOWN)}'"
