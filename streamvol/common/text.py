"""Users' text: its encoding, and putting it into messages."""

import codecs
import difflib
import sys
from collections.abc import Iterable, Iterator, Sequence

lazy from rich.cells import cell_len

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if the text begins with its byte order mark."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def printable(text: str) -> str:
    """Escape control characters, so that the text cannot drive a terminal or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(line: str) -> None:
    """Tell whoever runs a command. Standard output is kept for data."""
    print(printable(line), file=sys.stderr, flush=True)


def aligned(rows: Sequence[Sequence[str]], sides: str) -> Iterator[str]:
    """Lay cells out as printable lines. `sides` has a "<" or a ">" for each column."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        pads = (" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True))
        cells = zip(row, pads, sides, strict=True)
        yield "  ".join(text + pad if side == "<" else pad + text for text, pad, side in cells)


def quoted(value: object, limit: int = 60) -> str:
    """A value as it is shown in an error: escaped, and cut if it is long."""
    shown = printable(repr(value[: limit + 1] if isinstance(value, str | bytes) else value))
    return shown if len(shown) <= limit else shown[:limit] + "..."


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error about an unknown name: the nearest choice, or else the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    listed = sorted(by_folded.values())
    return "choose from " + ", ".join(listed[:20]) + (", ..." if len(listed) > 20 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def first_few(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
