"""Reading a clean CSV, beside pyarrow's own parser; and streaming Arrow and Parquet."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.harness import Row, best_times, print_table
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices, stream_prices

CSV_ROWS = 5_000_000
STREAM_ROWS = 10_000_000
SYMBOLS = 100

# VmHWM, unlike getrusage, does not inherit the peak of the process that started this one.
_PEAK_OF_A_STREAM = """
import re, sys
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
for bars in stream_prices(sys.argv[1:], ReadOptions()):
    pass
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def minute_bars(rows: int, symbols: int = 1) -> pa.Table:
    """Random walks. With several symbols, they take turns."""
    random = np.random.default_rng(1)
    close = np.round(500 * np.exp(np.cumsum(random.normal(0, 2e-4, rows))), 4)
    start = np.datetime64("2010-01-01T00:00:00")
    columns = {
        "time": start + np.arange(rows) // symbols * np.timedelta64(60, "s"),
        "open": np.roll(close, 1),
        "high": np.round(close * 1.001, 4),
        "low": np.round(close * 0.999, 4),
        "close": close,
        "volume": random.integers(1, 100_000, rows),
    }
    if symbols > 1:
        columns["symbol"] = pa.array([f"S{n}" for n in range(symbols)]).take(
            np.arange(rows) % symbols
        )
    return pa.table(columns)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _csv(Path(folder))
    for suffix in ("arrow", "parquet") if sys.platform == "linux" else ():
        with tempfile.TemporaryDirectory() as folder:
            yield _stream(Path(folder), suffix)


def _csv(folder: Path) -> Iterator[Row]:
    small, large = str(folder / "small.csv"), str(folder / "large.csv")
    csv.write_csv(minute_bars(CSV_ROWS // 10), small)
    csv.write_csv(minute_bars(CSV_ROWS), large)
    arrow, ours, arrow_tenth, tenth = best_times(
        lambda: csv.read_csv(large),
        lambda: read_prices([large], ReadOptions()),
        lambda: csv.read_csv(small),
        lambda: read_prices([small], ReadOptions()),
        rounds=3,
    )
    work = f"Time to read a CSV of {CSV_ROWS:,} bars"
    yield Row(work, "pyarrow.csv.read_csv", ours / arrow, f"{ours:.2f} s, {arrow:.2f} s", at_most=3)
    measured = f"{ours:.2f} s, {tenth:.2f} s; for pyarrow the ratio is {arrow / arrow_tenth:.1f}"
    yield Row(work, "A tenth of them", ours / tenth, measured, at_most=12)


def _stream(folder: Path, suffix: str) -> Row:
    peaks = []
    for rows in (STREAM_ROWS // 10, STREAM_ROWS):
        path = str(folder / f"{rows}.{suffix}")
        _write_as_one_batch(minute_bars(rows, SYMBOLS), path)
        command = [sys.executable, "-c", _PEAK_OF_A_STREAM, path]
        peaks.append(int(subprocess.check_output(command)) / 1024)
    [seconds] = best_times(lambda: sum(map(len, stream_prices([path], ReadOptions()))), rounds=2)
    return Row(
        f"Peak memory to stream {STREAM_ROWS:,} bars from .{suffix}",
        "A tenth of them",
        peaks[1] / peaks[0],
        f"{peaks[1]:.0f} MiB, {peaks[0]:.0f} MiB; {seconds / STREAM_ROWS * 1e9:.0f} ns a bar",
        at_most=1.5,
    )


def _write_as_one_batch(table: pa.Table, path: str) -> None:
    if path.endswith(".parquet"):
        parquet.write_table(table, path, row_group_size=len(table))
        return
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write_table(table.combine_chunks())


if __name__ == "__main__":
    print_table(measure())
