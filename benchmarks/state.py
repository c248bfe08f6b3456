"""What keeping state costs: stalls, bytes written, a restart after a kill, and a rebuild.

usage: python -m benchmarks.state [OTHER_CHECKOUT]
"""

import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness import Row, best_times, print_table, program_in, scratch_folder
from benchmarks.live_stream import FRAME, frames_of, pump, time_to_ready
from tests.support.daemon import STREAMVOL, Daemon, streamvol
from tests.support.feed import Feed

CLOSES, SERIES = 40, 10_000
MANY_SERIES, CLOSES_BEFORE_A_KILL = 100_000, 15
REBUILT_SERIES, REBUILT_BARS = 200, 10_000

Program = tuple[str, ...]


def closes(program: Program) -> Iterator[Row]:
    """The middle one of three runs, since one hiccup of the machine sets a run's slowest close."""
    runs = sorted((list(run_of_closes(program)) for _ in range(3)), key=lambda rows: rows[0].ratio)
    yield from runs[1]


def run_of_closes(program: Program) -> Iterator[Row]:
    """A close is one bar of every series. The next is sent once all its results have come."""
    frames, times = frames_of((1 + CLOSES) * SERIES, SERIES), []
    with (
        scratch_folder() as folder,
        Feed() as feed,
        Daemon("--source", feed.url, "--state", folder, program=program) as daemon,
        daemon.ready().stream() as stream,
    ):
        process, each = psutil.Process(daemon.process.pid), SERIES // FRAME
        pump(feed, stream, frames[:each])  # It starts the series.
        before = process.io_counters().write_bytes
        for first in range(each, len(frames), each):
            start = time.perf_counter()
            pump(feed, stream, frames[first : first + each])
            times.append(time.perf_counter() - start)
        written = (process.io_counters().write_bytes - before) / (CLOSES * SERIES)
    slowest, median = max(times), statistics.median(times)
    work, measured = "Slowest of 40 closes of 10,000 series", f"{slowest:.2f} and {median:.2f} s"
    yield Row(work, "The median close", slowest / median, measured, at_most=1.5)
    yield Row("Bytes written for a bar, in that run", "1 byte", written, "", at_most=1500)


def restart(program: Program) -> Iterator[Row]:
    frames = frames_of(CLOSES_BEFORE_A_KILL * MANY_SERIES, MANY_SERIES)
    with scratch_folder() as folder, Feed() as feed:
        daemon = Daemon("--source", feed.url, "--state", folder, program=program)
        empty = best_start(daemon)
        with daemon, daemon.ready().stream() as stream:
            pump(feed, stream, frames)
            daemon.stop(signal.SIGKILL)
        full = best_start(daemon, rounds=2)
    work = "Restart after a kill, with 100,000 series"
    yield Row(work, "A start with none", full / empty, f"{full:.1f} and {empty:.2f} s", at_most=6)


def rebuild(program: Program) -> Iterator[Row]:
    with scratch_folder() as folder, Feed() as feed:
        prices, state = folder / "in.arrow", folder / "state"
        streamvol("simulate", "--bars", REBUILT_BARS, "--symbols", REBUILT_SERIES, "--out", prices)
        flags = "--source", feed.url, "--state", state
        with Daemon(*flags, "--history", prices, program=program) as daemon:
            daemon.until(lambda: daemon.get("/readyz")[0] == 200, timeout=600)
            daemon.stop()
        line = [*program, "backfill", prices, "--out", folder / "out.arrow"]
        rebuilder, turns = Daemon(*flags, "--rebuild", program=program), []
        for _ in range(3):
            (taken,) = best_times(
                lambda: subprocess.run(line, check=True, capture_output=True), rounds=1
            )
            turns.append((best_start(rebuilder, rounds=1), taken))
    rebuilding, backfill = map(min, zip(*turns, strict=True))
    work, measured = "Rebuild of two million bars", f"{rebuilding:.1f} and {backfill:.1f} s"
    yield Row(work, "A backfill of them", rebuilding / backfill, measured, at_most=0.5)


def best_start(daemon: Daemon, rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        try:
            times.append(time_to_ready(daemon))
        finally:
            daemon.stop(signal.SIGKILL)
    return min(times)


def measure(other: Path | None = None) -> Iterator[Row]:
    """With another checkout, each row is followed by that one's."""
    for part in (closes, restart, rebuild):
        yield from part(STREAMVOL)
        for row in part(program_in(other)) if other else ():
            yield row._replace(work=f"{row.work} ({other.name})")


if __name__ == "__main__":
    print_table(measure(*(Path(each).absolute() for each in sys.argv[1:2])))
