"""What a backfill costs beside its kernels, and how it grows with threads and with bars."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, best_times, print_table
from streamvol.analysis.backfill import backfill
from streamvol.engine.engine import Engine, compile_kernels
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from streamvol.model.models import PAPER
from tests.support.literal import literal_search

SERIES_BARS = 5_000  # Twenty years of days.
DOW_JONES_BARS = 29_038

# A child starts with its parent's peak memory, so a small process stands between.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure() -> Iterator[Row]:
    compile_kernels(Options())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield _beside_literal(folder)
        yield from _beside_kernels(folder)
        yield from _growth(folder)


def _beside_literal(folder: Path) -> Row:
    prices = _simulated(folder, DOW_JONES_BARS, 1)
    generator = np.random.default_rng(0)
    returns = generator.normal(0, PAPER.m, 10)
    whole = search = float("inf")
    for _ in range(5):
        whole = min(whole, _whole_process(prices)[0])
        search = min(search, *best_times(partial(literal_search, returns, PAPER, generator)))
    literal = search * (DOW_JONES_BARS - len(returns))
    return Row(
        f"Backfill of {DOW_JONES_BARS:,} daily bars, the whole process",
        "Literal NumPy search",
        literal / whole,
        f"{whole:.2f} s; {search * 1e3:.1f} ms a search, so {literal:,.0f} s",
        at_least=200,
    )


def _beside_kernels(folder: Path) -> Iterator[Row]:
    symbols = 100
    prices, count = _simulated(folder, SERIES_BARS, symbols), SERIES_BARS * symbols
    kernels = []

    def run(threads: int) -> None:
        backfill(_stream(prices), str(folder / "out.arrow"), Options(), threads)

    one, two, _ = best_times(
        partial(run, 1), partial(run, 2), lambda: kernels.append(_in_kernels(prices)), rounds=3
    )
    yield Row(
        f"Backfill of {symbols} series, 2 threads",
        "1 thread",
        one / two,
        f"{count / two:,.0f} and {count / one:,.0f} bars/s",
        at_least=1.7,
    )
    yield Row(
        "Backfill, files included, 1 thread",
        "Its two kernels alone",
        min(kernels) / one,
        f"{count / one:,.0f} and {count / min(kernels):,.0f} bars/s",
        at_least=0.7,
    )


class _Stopwatch:
    """Stands in for the engine's threads, and times the filter's and the search's stages."""

    seconds = 0.0

    def run(self, series, *stages) -> None:
        start = time.perf_counter()
        for stage in stages:
            stage(slice(None))
        self.seconds += time.perf_counter() - start


def _in_kernels(prices: Path) -> float:
    engine = Engine(Options(), threads=1)
    engine._parallel = stopwatch = _Stopwatch()
    for bars in _stream(prices):
        engine.process(bars, Policy.FINAL)
    return stopwatch.seconds


def _growth(folder: Path) -> Iterator[Row]:
    (short, low), (long, high) = (
        _whole_process(_simulated(folder, SERIES_BARS, bars // SERIES_BARS))
        for bars in (1_000_000, 10_000_000)
    )
    work = "Backfill of 10 million bars from Arrow"
    yield Row(f"{work}: time", "1 million", long / short, f"{long:.1f} and {short:.1f} s", None, 11)
    yield Row(
        f"{work}: peak memory", "1 million", high / low, f"{high:.0f} and {low:.0f} MB", None, 1.5
    )


def _stream(prices: Path):
    return stream_prices([str(prices)], ReadOptions())


def _simulated(folder: Path, bars: int, symbols: int) -> Path:
    path = folder / "prices.arrow"
    _streamvol("simulate", "--bars", bars, "--symbols", symbols, "--out", path)
    return path


def _whole_process(prices: Path) -> tuple[float, float]:
    out = prices.with_name("out.arrow")
    out.unlink(missing_ok=True)
    return _streamvol("backfill", prices, "--out", out)


def _streamvol(*words: object) -> tuple[float, float]:
    """The command's seconds and its peak megabytes."""
    command = [sys.executable, "-c", _METER, sys.executable, "-m", "streamvol", *map(str, words)]
    seconds, peak = map(float, subprocess.check_output(command).split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    print_table(measure())
