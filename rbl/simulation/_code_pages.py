"""Tell which East Asian code page a file that is not UTF-8 may be in.

The code pages overlap, so none is ever assumed. A message shows how the file reads in each that
fits, and its owner chooses.
"""

import re
from dataclasses import dataclass

_SAMPLE_BYTES = 1 << 16
# The second byte of a character is at least 0x40 in each code page, so no word is cut in two.
_WORD = re.compile(rb"[\x40-\xff]+")
_LETTER = re.compile(rb"[A-Za-z]")
_TWO_CHARACTERS = re.compile(r"[^\0-\x7f]{2}")


@dataclass(frozen=True)
class CodePage:
    """A two-byte encoding, and the block that its standard gives to everyday characters."""

    codec: str
    language: str
    first: bytes
    last: bytes
    least_second_byte: int

    def everyday(self, word: bytes) -> str | None:
        """Return a word's text, if it has only everyday characters."""
        text = _decoded(word, self.codec) or ""
        codes = [character.encode(self.codec) for character in text if not character.isascii()]
        usual = (
            self.first <= code <= self.last and code[-1] >= self.least_second_byte for code in codes
        )
        return text if codes and all(usual) else None


# Korean's block lies inside the Chinese ones, so it comes first among equal fits.
_CODE_PAGES = (
    CodePage("cp949", "Korean", b"\xa1\xa1", b"\xc8\xfe", 0xA1),
    CodePage("gbk", "Chinese", b"\xa1\xa1", b"\xd7\xf9", 0xA1),
    CodePage("cp932", "Japanese", b"\x81\x40", b"\x98\x72", 0x40),
    CodePage("cp950", "traditional Chinese", b"\xa1\x40", b"\xc6\x7e", 0x40),
)


def words_near(data: bytes, position: int) -> list[bytes]:
    """Return the distinct words that are not ASCII, from around a position."""
    start = data.rfind(b"\n", 0, max(0, position - _SAMPLE_BYTES)) + 1
    start = max(start, position - 2 * _SAMPLE_BYTES)
    words = _WORD.findall(data, start, position + _SAMPLE_BYTES)
    return [word for word in dict.fromkeys(words) if not word.isascii()]


def utf8_share(words: list[bytes]) -> float:
    """Return the share of the words that are valid UTF-8. Short ones can be so by chance."""
    return sum(_decoded(word, "utf-8") is not None for word in words) / len(words)


def fitting(data: bytes, words: list[bytes]) -> list[tuple[CodePage, str]]:
    """Return the code pages that read most words, and more than UTF-8 does, with a word of each."""
    fits = []
    for page in _CODE_PAGES:
        texts = {word: text for word in words if (text := page.everyday(word))}
        # One character among Latin letters is as likely an accent or an apostrophe.
        telling = [
            text
            for word, text in texts.items()
            if _TWO_CHARACTERS.search(text) or not _LETTER.search(word)
        ]
        share = len(texts) / len(words)
        if telling and share > max(0.5, utf8_share(words)) and _decoded(data, page.codec):
            fits.append((share, page, telling[0]))
    return [(page, word) for _, page, word in sorted(fits, key=lambda fit: -fit[0])]


def _decoded(data: bytes, codec: str) -> str | None:
    try:
        return data.decode(codec)
    except UnicodeDecodeError:
        return None
