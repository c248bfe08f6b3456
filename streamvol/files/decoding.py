"""Text in any encoding, as UTF-8."""

import codecs
import re
from contextlib import suppress

from streamvol.common.errors import InputError
from streamvol.files.vocabulary import meaning

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1254",
    "cp1253",
    "gb18030",
    "cp932",
    "cp949",
    "big5",
)
_HEAD = 4096


def to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    encoding, notes = encoding or _unmarked_utf16(raw), []
    if encoding is None and not raw.isascii():
        encoding = _code_page(raw)
        notes = [f"not UTF-8, so read as {encoding} (see --encoding)"] if encoding else []
    if encoding is not None:
        try:
            # A guessed code page may lack a byte that is in some note far down the file.
            raw = raw.decode(encoding, "replace" if notes else "strict").encode()
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line:,} is not {encoding} text; see --encoding") from None
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if b"\0" in raw[:_HEAD]:
        raise InputError("is not text, Arrow, Parquet, a workbook or an archive of those")
    return raw, notes


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[:_HEAD:2], raw[1:_HEAD:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _code_page(raw: bytes) -> str | None:
    """None for UTF-8. Otherwise the code page in which most of the header's names mean something."""
    with suppress(UnicodeError):
        raw.decode()
        return None

    def known_names(encoding: str) -> int:
        cells = re.split(r"[\t\r\n,;|]", raw[:_HEAD].decode(encoding, "replace"))
        return sum(bool(meaning(cell).role) for cell in cells if not cell.isascii())

    return max(_CODE_PAGES, key=known_names)
