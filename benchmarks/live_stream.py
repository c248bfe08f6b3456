"""The daemon from websocket frames to `/stream`, with durable state: rate, memory and start-up."""

import contextlib
import io
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.harness import Row, best_times, print_table, scratch_folder
from streamvol.cli.main import main
from tests.support.daemon import STREAMVOL, Daemon, streamvol
from tests.support.feed import Feed
from tests.support.series import as_json, market

FRAME = 1_000
WARM_UP = 200_000
TIMED = 600_000  # Enough for several archive files and checkpoints to be paid for.
FRAMES_IN_FLIGHT = 8


class Run(NamedTuple):
    rate: float
    memory: int
    restart: float


def frames_of(count: int, series: int, interval: str = "1d") -> list[bytes]:
    bars = market(count // series, [f"S{number}" for number in range(series)], interval)
    return [as_json(bars[start : start + FRAME]) for start in range(0, count, FRAME)]


def pump(feed: Feed, stream, frames: list[bytes]) -> None:
    """Send frames, a few ahead of their results, and return when all of those have come."""
    received = 0
    for number in range(len(frames) + FRAMES_IN_FLIGHT):
        if number < len(frames):
            feed.send(frames[number])
        while received < (number + 1 - FRAMES_IN_FLIGHT) * FRAME:
            received += stream.recv(60, decode=False).count(b'{"schema"')


def live_run(frames: list[bytes], program: tuple[str, ...] = STREAMVOL) -> Run:
    with (
        scratch_folder() as folder,
        Feed() as feed,
        Daemon("--source", feed.url, "--state", folder, program=program) as daemon,
    ):
        with daemon.ready().stream() as stream:
            pump(feed, stream, frames[: WARM_UP // FRAME])
            start = time.perf_counter()
            pump(feed, stream, frames[WARM_UP // FRAME :])
            rate = TIMED / (time.perf_counter() - start)
        memory = psutil.Process(daemon.process.pid).memory_info().rss
        daemon.stop()
        return Run(rate, memory, time_to_ready(daemon))


def time_to_ready(daemon: Daemon) -> float:
    start = time.perf_counter()
    daemon.start().ready()
    return time.perf_counter() - start


def backfill_rate(folder: Path) -> float:
    """Files included, and the start of the process left out."""
    streamvol("simulate", "--bars", TIMED // 100, "--symbols", 100, "--out", folder / "in.arrow")
    line = ["backfill", str(folder / "in.arrow"), "--out", str(folder / "out.arrow"), "--threads=1"]
    with contextlib.redirect_stderr(io.StringIO()):
        return TIMED / best_times(lambda: main(line), rounds=2)[0]


def start_up() -> float:
    """Seconds until ready, with no state."""
    with Feed() as feed:
        daemon, times = Daemon("--source", feed.url), []
        for _ in range(3):
            times.append(time_to_ready(daemon))
            daemon.stop()
    return min(times)


def measure() -> Iterator[Row]:
    few, many = (live_run(frames_of(WARM_UP + TIMED, series)) for series in (100, 10_000))
    with scratch_folder() as folder:
        backfill, warm = backfill_rate(folder), start_up()

    rates = f"{few.rate:,.0f} and {backfill:,.0f} bars/s"
    work = "Live, frames of 1,000 bars, to `/stream`"
    yield Row(work, "Backfill on one thread", few.rate / backfill, rates, at_least=0.25)
    costs = f"{1e6 / many.rate:.1f} and {1e6 / few.rate:.1f} µs"
    yield Row("A bar's cost with 10,000 series", "With 100", few.rate / many.rate, costs, None, 1.5)
    intraday = live_run(frames_of(WARM_UP + TIMED, 10_000, "1m"))
    for kind, run, target in (("daily", many, 25), ("intraday", intraday, 40)):
        sizes = f"{run.memory / 1e6:.0f} MB with 10,000; {few.memory / 1e6:.0f} MB with 100"
        each = (run.memory - few.memory) / 9_900 / 1000
        yield Row(f"Memory for each {kind} series", "1 kB", each, sizes, at_most=target)
    took = f"{many.restart:.2f} s"
    yield Row("Restart with 10,000 series", "A start with none", many.restart / warm, took)


if __name__ == "__main__":
    print_table(measure())
