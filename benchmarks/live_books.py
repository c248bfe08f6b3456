"""What a live book adds to the daemon's work on its members' bars.

usage: python -m benchmarks.live_books
"""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import batched
from pathlib import Path

import psutil
import pyarrow as pa
import tomli_w
from pyarrow import feather

from benchmarks.harness import Row, print_table, scratch_folder
from benchmarks.live_stream import FRAME
from tests.support.books import bars_of
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json
from tests.support.walks import walks

WARM_ROWS = 280  # So that the window is full.
TIMED_BARS = 400_000
_PATIENT = {"max_size": None, "max_queue": None, "ping_interval": None}  # The other may be warming.


class Running:
    """A daemon that is sent a row at a time, so that a book computes each row alone."""

    def __init__(self, stack: ExitStack, folder: Path, history: Path, books: list[dict]) -> None:
        folder.mkdir()
        (folder / "settings.toml").write_text(tomli_w.dumps({"books": books}))
        self._feed = stack.enter_context(Feed())
        flags = "--config", folder / "settings.toml", "--state", folder / "state"
        daemon = stack.enter_context(
            Daemon(*flags, "--history", history, "--source", self._feed.url)
        )
        daemon.until(lambda: daemon.get("/readyz")[0] == 200, "readiness", timeout=900)
        self._process = psutil.Process(daemon.process.pid)
        self._series = stack.enter_context(daemon.stream(**_PATIENT))
        self._books = books and stack.enter_context(daemon.stream("/books", **_PATIENT))

    def cpu_seconds(self) -> float:
        return sum(self._process.cpu_times()[:2])

    def send(self, frames: list[bytes]) -> None:
        self._feed.send(*frames)

    def receive(self, results: int) -> None:
        while results:
            results -= self._series.recv(60, decode=False).count(b'{"schema"')
        if self._books:
            assert b'"flags":[],' in self._books.recv(60, decode=False)


def cpu_for_a_row(size: int) -> tuple[float, float]:
    """Give the daemon's CPU seconds for a row of bars, without a book of them all and with one."""
    symbols, rows = [f"S{number}" for number in range(size)], TIMED_BARS // size
    prices: pa.Table = walks(symbols, WARM_ROWS + rows)
    live = bars_of(prices[WARM_ROWS * size :].to_pandas())
    positions = {symbol: 1e5 * (-1) ** number for number, symbol in enumerate(symbols)}
    book = {"name": "main", "interval": "1d", "positions": positions}
    with scratch_folder() as folder, ExitStack() as stack:
        feather.write_feather(prices[: WARM_ROWS * size], history := folder / "history.arrow")
        daemons = [
            Running(stack, folder / name, history, books)
            for name, books in (("plain", []), ("book", [book]))
        ]
        for daemon in daemons:
            daemon.receive(size)
        before = [daemon.cpu_seconds() for daemon in daemons]
        for row in batched(live, size, strict=True):
            frames = [as_json(bars) for bars in batched(row, FRAME, strict=True)]
            for daemon in daemons:
                daemon.send(frames)
                daemon.receive(size)
        plain, with_book = (d.cpu_seconds() - b for d, b in zip(daemons, before, strict=True))
    return plain / rows, with_book / rows


def measure() -> Iterator[Row]:
    each = {}
    for size, at_most in ((1_000, 0.25), (10_000, None)):
        plain, with_book = cpu_for_a_row(size)
        each[size] = (with_book - plain) / size
        took = f"{(with_book - plain) * 1e3:.1f} and {plain * 1e3:.1f} ms a row"
        work = f"CPU time of a live book of {size:,} positions"
        yield Row(work, "That of its members' bars", with_book / plain - 1, took, None, at_most)
    took = f"{each[10_000] * 1e6:.1f} and {each[1_000] * 1e6:.1f} µs"
    work = "A position's cost in a book of 10,000"
    yield Row(work, "In one of 1,000", each[10_000] / each[1_000], took, None, 1.25)


if __name__ == "__main__":
    print_table(measure())
