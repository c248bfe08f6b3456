"""Minutes from trades: from an Arrow file beside pandas, and live beside bars."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from benchmarks import live_stream
from benchmarks.harness import Row, best_times, print_table, scratch_folder
from streamvol.engine.building.builder import built_batches
from streamvol.files.estimation import resolve_options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.daemon import Daemon
from tests.support.feed import Feed

TRADES = 10_000_000
LIVE_TRADES = 1_000_000
FRAME = 1_000
SYMBOLS = 10

# VmHWM, unlike getrusage, does not inherit the peak of the process that started this one.
_PEAK = """
import re, sys
from streamvol.engine.building.builder import built_batches
from streamvol.files.estimation import resolve_options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
trades = stream_prices(sys.argv[1:], ReadOptions(trades=True))
for _ in built_batches(trades, resolve_options(resample="1m")):
    pass
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def made_trades(count: int, symbols: int = 1) -> pa.Table:
    """About seven a second, of which three in ten have the time of the one before."""
    random = np.random.default_rng(1)
    gaps = random.integers(1, 400, count) * (random.random(count) > 0.3)
    columns = {
        "time": pa.array(1_704_153_600_000 + np.cumsum(gaps), pa.timestamp("ms", "UTC")),
        "price": np.round(500 * np.exp(np.cumsum(random.normal(0, 2e-5, count))), 2),
        "size": random.integers(1, 500, count).astype(float),
        "id": np.arange(count),
    }
    if symbols > 1:
        names = pa.array([f"S{number}" for number in range(symbols)])
        columns["symbol"] = names.take(random.integers(0, symbols, count))
    return pa.table(columns)


def our_closes(path: str) -> np.ndarray:
    trades = stream_prices([path], ReadOptions(trades=True))
    built = built_batches(trades, resolve_options(resample="1m"))
    return np.concatenate([each.bars.rows["close"] for _, each in built])


def pandas_minutes(path: str) -> pd.DataFrame:
    frame = pd.read_feather(path).set_index("time")
    prices = frame.groupby("symbol")["price"] if "symbol" in frame else frame["price"]
    return prices.resample("1min").ohlc()


def _from_file(path: str, symbols: int) -> Row:
    feather.write_feather(made_trades(TRADES, symbols), path, compression="uncompressed")
    if not np.array_equal(
        np.sort(our_closes(path)), np.sort(pandas_minutes(path).dropna()["close"])
    ):
        raise AssertionError("the closes differ from those of pandas")
    ours, theirs = best_times(lambda: our_closes(path), lambda: pandas_minutes(path), rounds=3)
    work = f"Minutes from {TRADES:,} trades of {symbols} symbol{'s' * (symbols > 1)}, in Arrow"
    measured = f"{ours:.2f} s, {theirs:.2f} s"
    return Row(work, "pandas' read and `resample().ohlc()`", ours / theirs, measured, at_most=3)


def _memory(path: str) -> Row:
    peaks = []
    for count in (TRADES // 10, TRADES):
        feather.write_feather(made_trades(count), path, compression="uncompressed")
        peaks.append(int(subprocess.check_output([sys.executable, "-c", _PEAK, path])) / 1024)
    measured = f"{peaks[1]:.0f} MiB, {peaks[0]:.0f} MiB"
    return Row(
        "Peak memory for those of one", "A tenth of them", peaks[1] / peaks[0], measured, None, 1.5
    )


def live_rate(count: int, frame: int) -> float:
    """Trades a second, until the last minute that they finish is on `/stream`."""
    table = made_trades(count, SYMBOLS)
    trades = table.set_column(0, "time", table["time"].cast(pa.int64())).to_pylist()
    # A symbol's last minute waits for a timer, so one more trade finishes it.
    later = trades[-1]["time"] + 60_000
    ending = [{"symbol": f"S{n}", "time": later, "price": 500.0} for n in range(SYMBOLS)]
    minutes = len({(each["symbol"], each["time"] // 60_000) for each in trades})
    frames = [msgspec.json.encode(trades[at : at + frame]) for at in range(0, count, frame)]
    with scratch_folder() as folder, Feed() as feed:
        settings = folder / "settings.toml"
        settings.write_text(f'[[sources]]\nurl = "{feed.url}"\ntrades = true\n')
        words = "--config", settings, "--resample", "1m", "--state", folder / "state"
        with Daemon(*words) as daemon, daemon.ready().stream() as stream:
            start = time.perf_counter()
            for payload in (*frames, msgspec.json.encode(ending)):
                feed.send(payload)
            while minutes > 0:
                minutes -= stream.recv(120, decode=False).count(b'{"schema"')
            return count / (time.perf_counter() - start)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "trades.arrow")
        yield _from_file(path, 1)
        if sys.platform == "linux":
            yield _memory(path)
        yield _from_file(path, SYMBOLS)
    framed, single = live_rate(LIVE_TRADES, FRAME), live_rate(LIVE_TRADES // 10, 1)
    frames = live_stream.frames_of(live_stream.WARM_UP + live_stream.TIMED, 100)
    bars = live_stream.live_run(frames).rate
    measured = f"{framed:,.0f} trades/s; {bars:,.0f} bars/s"
    yield Row("Live, frames of 1,000 trades", "Frames of 1,000 bars", framed / bars, measured)
    measured = f"{single:,.0f} and {framed:,.0f} trades/s"
    yield Row("Live, a trade in each frame", "Frames of 1,000 trades", single / framed, measured)


if __name__ == "__main__":
    print_table(measure())
