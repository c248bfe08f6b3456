"""Simulated bars, with the truth beside them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.data.bars import EARLIEST_TIME, SeriesKey
from streamvol.data.intervals import DAY, MONTH, WEEK, interval_length
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.clock import TRADING_DAYS, YEAR
from streamvol.files.arrays import text_array, to_arrow
from streamvol.files.results.price_writer import price_schema
from streamvol.model.models import PAPER
from streamvol.model.simulation import sample_path

MAX_BARS = 100_000_000  # For each symbol.
MAX_SYMBOLS = 1_000_000
MOST_DAILY_BARS = 500_000  # The weekdays since the year 100.

# Bars end here and reach back, since a daemon refuses times in the future.
_END = np.datetime64("2026-01-05", "us")
_BATCH = 65_536

SCHEMA = price_schema(("close", "y", "sigma"))


@dataclass(frozen=True)
class Simulation:
    options: Options  # Its model, parameters and seed.
    bars: int
    symbols: int
    interval: str
    name: str = "SIM"

    def __post_init__(self) -> None:
        if not 1 <= self.bars <= MAX_BARS:
            raise InputError(f"--bars must be from 1 to {MAX_BARS:,}, not {self.bars}")
        if not 1 <= self.symbols <= MAX_SYMBOLS:
            raise InputError(f"--symbols must be from 1 to {MAX_SYMBOLS:,}, not {self.symbols}")

    def tables(self) -> Iterator[pa.Table]:
        """Each symbol's bars in turn. A symbol's path does not depend on how many there are."""
        times = bar_times(self.bars, self.interval)
        choice, length = self.options.params, interval_length(self.interval)
        days = length / DAY if length <= DAY else length / YEAR * TRADING_DAYS
        for number in range(1, self.symbols + 1):
            symbol = f"{self.name}{number}" if self.symbols > 1 else self.name
            key = SeriesKey(symbol, self.interval)
            if choice.overlooks(key):
                raise InputError(f"--params lists no {symbol} {self.interval}; name it by --symbol")
            params = choice.per_bar.get(key) or (choice.per_day or PAPER).over(days)
            path = sample_path(self.options.model, params, self.bars, (self.options.seed, number))
            with np.errstate(over="ignore"):
                closes = path.closes()
            if not (np.isfinite(closes).all() and closes.all()):
                raise InputError("these parameters drive the price past what a number can hold")
            for start in range(0, self.bars, _BATCH):
                part = slice(start, start + _BATCH)
                first = to_arrow(np.zeros(len(times[part]), np.int64))
                columns = [text_array([text]).take(first) for text in key]
                columns.append(to_arrow(times[part], SCHEMA.field("time").type))
                columns += [to_arrow(column[part]) for column in (closes, path.y, path.sigma)]
                yield pa.Table.from_arrays(columns, schema=SCHEMA)


def bar_times(count: int, interval: str) -> NDArray[np.int64]:
    """Weekdays for daily bars, first days for monthly ones, else round the clock."""
    length = interval_length(interval)
    span = count * length * (7 / 5 if length == DAY else 1)
    if int(_END.astype(np.int64)) - span < EARLIEST_TIME + WEEK + length:
        raise InputError(f"{count:,} bars of {interval} would begin before the year 1")
    back = np.arange(-count, 0)
    if length == DAY:
        times = np.busday_offset(_END.astype("datetime64[D]"), back)
    elif length % MONTH == 0:
        times = _END.astype("datetime64[M]") + back * (length // MONTH)
    else:
        times = _END + back * length
    return times.astype("datetime64[us]").astype(np.int64)
