"""Text in any encoding, as UTF-8."""

import codecs
import re
from contextlib import suppress
from typing import NamedTuple

from streamvol.common.errors import InputError
from streamvol.common.text import marked_encoding
from streamvol.files.values.vocabulary import meaning

_WESTERN = "cp1252"
_CODE_PAGES = (_WESTERN, "cp1250", "cp1251", "cp1254", "cp1253", "gbk", "cp932", "cp949", "big5")
_HEAD = 4096
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


class Text(NamedTuple):
    utf8: bytes
    note: str = ""  # For the summary, if the encoding was not stated.
    is_doubtful: bool = False  # Letters beyond ASCII may be the wrong ones.


def to_utf8(raw: bytes, encoding: str | None) -> Text:
    encoding = "utf-8" if raw.startswith(codecs.BOM_UTF8) and encoding else encoding
    encoding = marked_encoding(raw) or encoding
    if encoding := encoding or _unmarked_utf16(raw):
        try:
            text = Text(raw.decode(encoding).encode())
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line:,} is not {encoding} text; see --encoding") from None
    else:
        _check_is_text(raw)
        text = Text(raw) if raw.isascii() else _guessed(raw)
    utf8 = text.utf8.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    _check_is_text(utf8)
    return text._replace(utf8=utf8)


def _check_is_text(raw: bytes) -> None:
    if (zero := raw[:_HEAD].rstrip(b"\0").find(0)) >= 0:
        line = raw.count(b"\n", 0, zero) + 1
        raise InputError(
            f"is not Arrow, Parquet, a workbook, zip or gzip, nor text: line {line} has a zero byte"
        )


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[:_HEAD:2], raw[1:_HEAD:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _guessed(raw: bytes) -> Text:
    """UTF-8 if it is that, else the code page in which the header's names mean something."""
    with suppress(UnicodeError):
        raw.decode()
        return Text(raw)
    text = raw.decode(errors="surrogateescape")
    strays = len(text) - len(text.encode(errors="ignore").decode())
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * strays:
        mended = _STRAY_BYTE.sub(_as_western, text)
        return Text(mended.encode(), f"UTF-8, but for stray bytes that were read as {_WESTERN}")

    def known_names(encoding: str) -> int:
        cells = re.split(r"[\t\r\n,;|]", raw[:_HEAD].decode(encoding, "replace"))
        return sum(bool(meaning(cell).role) for cell in cells if _has_foreign_letter(cell))

    encoding = max(_CODE_PAGES, key=known_names)
    note = f"not UTF-8, so read as {encoding} (see --encoding)"
    return Text(raw.decode(encoding, "replace").encode(), note, not known_names(encoding))


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_WESTERN, "replace")


def _has_foreign_letter(cell: str) -> bool:
    return any(letter.isalpha() and not letter.isascii() for letter in cell)
