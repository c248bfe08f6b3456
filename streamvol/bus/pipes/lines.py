"""Cutting a stream of bytes into lines, in bounded memory."""

from typing import NamedTuple


class Line(NamedTuple):
    number: int  # From 1.
    text: bytes  # Without its ending. Of a line that is too long, only the start.
    length: int  # In bytes, of the whole.


class LineSplitter:
    """Keeps no more of a line than it takes to know that it has over `longest` bytes."""

    def __init__(self, longest: int) -> None:
        self._longest, self._count = longest, 0
        self._start, self._length = bytearray(), 0  # Of the line that has not ended yet.

    @property
    def is_within_line(self) -> bool:
        return self._length > 0

    def take(self, chunk: bytes) -> list[Line]:
        """Give the lines that end in this chunk, apart from blank ones."""
        *endings, rest = chunk.split(b"\n")
        lines = []
        for ending in endings:
            self._hold(ending)
            self._count += 1
            if self._start.strip() or self._length > self._longest:
                lines.append(Line(self._count, bytes(self._start), self._length))
            self._start, self._length = bytearray(), 0
        self._hold(rest)
        return lines

    def _hold(self, piece: bytes) -> None:
        self._start += piece[: self._longest - len(self._start)]
        self._length += len(piece)
