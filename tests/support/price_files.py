"""Clean bars, and the means to write them again in other ways and to read them back."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from streamvol.common.errors import InputError
from streamvol.data.bars import EPOCH, MICROSECOND
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices


class Quote(NamedTuple):
    """One bar, with names short enough for a row's template."""

    t: datetime
    o: float
    h: float
    l: float  # noqa: E741
    c: float
    v: int


def quotes(times, start=1000.0, seed=1):
    """A random walk in cents. From 1000 it passes both sides of a thousands separator."""
    random, close, made = np.random.default_rng(seed), start, []
    for time in times:
        first = round(close * (1 + 0.001 * random.normal()), 2)
        close = round(first * (1 + 0.009 * random.normal()), 2)
        high = round(max(first, close) * (1 + 0.003 * random.random()), 2)
        low = round(min(first, close) * (1 - 0.003 * random.random()), 2)
        made.append(Quote(time, first, high, low, close, int(random.integers(1e3, 9e6))))
    return made


def utc(*fields):
    return datetime(*fields, tzinfo=UTC)


def every(step, start, count):
    return [start + step * n for n in range(count)]


def weekdays(start, days):
    return [day for day in every(timedelta(days=1), start, days) if day.weekday() < 5]


def microseconds(time):
    return (time - EPOCH) // MICROSECOND


DAILY = quotes(weekdays(utc(2023, 12, 20), 60))
INTRADAY = quotes(
    [t for day in (12, 16) for t in every(timedelta(minutes=5), utc(2024, 1, day, 11, 30), 20)]
)
HEADER, ROW = "Date,Open,High,Low,Close,Volume", "{t:%Y-%m-%d},{o},{h},{l},{c},{v}"


def lines(header=HEADER, row=ROW, bars=DAILY):
    """`row` is a function, or a template of a quote's fields, its epoch `s` and its number `n`."""
    rows = [
        row(bar) if callable(row) else row.format(**bar._asdict(), s=int(bar.t.timestamp()), n=n)
        for n, bar in enumerate(bars)
    ]
    return [header, *rows] if header else rows


def text(header=HEADER, row=ROW, bars=DAILY):
    return "\n".join(lines(header, row, bars)) + "\n"


def pairs(prices, symbol=None):
    """The times and closes that were read, of all series or of one symbol."""
    rows, keys = prices.bars.rows, prices.bars.keys
    rows = rows[[symbol in (None, keys[series].symbol) for series in rows["series"]]]
    return rows[["time", "close"]].tolist()


def expected(bars):
    return sorted((microseconds(bar.t), bar.c) for bar in bars)


def symbols(prices):
    return [key.symbol for key in prices.bars.keys]


class Folder:
    """Writes files and reads them as prices."""

    def __init__(self, path):
        self.path = path

    def write(self, content, name="prices.csv"):
        content = "\n".join(content) + "\n" if isinstance(content, list) else content
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    def read(self, content, name="prices.csv", **options):
        return read_prices([self.write(content, name)], ReadOptions(**options))

    def read_all(self, **options):
        return read_prices([str(self.path)], ReadOptions(**options))

    def refusal(self, content, name="prices.csv", **options):
        with pytest.raises(InputError) as caught:
            self.read(content, name, **options)
        assert name in str(caught.value)
        assert "\n" not in str(caught.value)
        return str(caught.value)
