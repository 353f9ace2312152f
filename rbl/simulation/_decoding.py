"""Read a text file's bytes and work out their encoding."""

import codecs
import os
import re
import warnings

import rbl
from rbl.simulation import _code_pages
from rbl.simulation._cells import quoted

MAX_BYTES = 256 * 2**20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
}
_LINE_END = re.compile(r"\r\n?|\n")
_ADVICE = "name the file's encoding with --encoding (in Python, encoding=)"


def read_text(path: str | os.PathLike[str], encoding: str | None) -> str:
    """Return the file's text, without a byte-order mark."""
    with open(os.fspath(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {kind}, not a text table; save it as CSV")
    encoding = _marked_encoding(data) if encoding is None else encoding
    text = _decode_unmarked(data) if encoding is None else _decode(data, encoding)
    return text.lstrip("\ufeff")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"encoding must name a text encoding, such as cp1250; got {encoding!r}"
        ) from None
    except UnicodeDecodeError as error:
        raise ValueError(f"{_place(error, encoding)} is not valid {encoding}; {_ADVICE}") from None


def _decode_unmarked(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        problem = f"{_place(error, 'utf-8')} is not valid UTF-8"
        words = _code_pages.words_near(data, error.start)
    if b"\0" in data[:4096]:
        raise ValueError("the file holds binary data, not a text table; save it as CSV")
    if fits := _code_pages.fitting(data, words):
        readings = ", or ".join(
            f"{page.language} with --encoding {page.codec} ({quoted(word)})" for page, word in fits
        )
        raise ValueError(f"the file is in a legacy code page: it reads as {readings}; {_ADVICE}")
    if _code_pages.utf8_share(words) >= 0.5:
        raise ValueError(f"{problem}, though other text in the file is; mend it, or {_ADVICE}")
    if not data.decode("utf-8", "ignore").isascii():
        raise ValueError(f"{problem}: the file is in another encoding, or in several; {_ADVICE}")
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise ValueError(f"{problem}, and the file is not Windows-1252; {_ADVICE}") from None
    warnings.warn(
        f"{problem}, so the file was read as Windows-1252; if labels look wrong, {_ADVICE}",
        rbl.DataWarning,
        stacklevel=5,
    )
    return text


def _place(error: UnicodeDecodeError, encoding: str) -> str:
    before = error.object[: error.start].decode(encoding, "replace")
    line = 1 + sum(1 for _ in _LINE_END.finditer(before))
    return f"byte 0x{error.object[error.start]:02X} on line {line}"
