"""Cutting bytes into lines."""

import tracemalloc

import pytest

from streamvol.bus.pipes.lines import Line, LineSplitter


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_lines_do_not_depend_on_where_chunks_end(size):
    text, splitter = b"one\r\n\n  \n12345\n123456\n      x\nlast\n", LineSplitter(longest=5)
    chunks = (text[start : start + size] for start in range(0, len(text), size))
    assert [line for chunk in chunks for line in splitter.take(chunk)] == [
        Line(1, b"one\r", 4),
        Line(4, b"12345", 5),
        Line(5, b"12345", 6),
        Line(6, b"     ", 7),
        Line(7, b"last", 4),
    ]
    assert not splitter.is_within_line


def test_an_endless_line_is_not_held():
    splitter, chunk = LineSplitter(longest=100), b"x" * 100_000
    tracemalloc.start()
    for _ in range(100):
        splitter.take(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    assert splitter.take(b"\nnext\n") == [Line(1, b"x" * 100, 10_000_000), Line(2, b"next", 4)]
