"""Make text from a file safe to show: on one line, with nothing that a terminal would obey."""

import unicodedata

# Controls, surrogates, unassigned code points, and line and paragraph separators.
_HIDDEN_CATEGORIES = {"Cc", "Cs", "Cn", "Zl", "Zp"}
# Embeddings, overrides and isolates, which reorder the text after them.
_REORDERING = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


def printable(text: str, limit: int | None = None) -> str:
    """Spell out control characters as Python does, and cut to `limit` characters."""
    shown = "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in _HIDDEN_CATEGORIES or ord(c) in _REORDERING
        else c
        for c in text[: None if limit is None else limit + 1]
    )
    return shown if limit is None or len(shown) <= limit else shown[: limit - 3] + "..."


def quoted(text: str) -> str:
    """Return a cell or a column name as a message shows it."""
    return f"'{printable(text, 60)}'"
