"""Parts to build bars from, and a builder that is driven as the daemon drives it."""

import numpy as np
import pandas as pd

from streamvol.data.bars import PRICE_FIELDS, REDELIVERED, Bar, Bars, SeriesKey
from streamvol.data.intervals import interval_length
from streamvol.engine.building.builder import Builder, built_batches
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy

AS_PANDAS = {"close": "last", "open": "first", "high": "max", "low": "min", "volume": "sum"}


def moment(text, zone="UTC"):
    return pd.Timestamp(text, tz=zone).value // 1000


def parts(first, end, interval="1m", zone="UTC", symbol="A"):
    """Bars from `first` up to `end`, whose prices depend only on their times."""
    length = interval_length(interval)
    times = range(moment(first, zone), moment(end, zone), length)
    closes = ((time, 100 + time // length * 7919 % 1009 / 256) for time in times)
    key = SeriesKey(symbol, interval)
    return [Bar(key, time, c, c - 0.125, c + 0.25, c - 0.25, 10.0) for time, c in closes]


def whole(some, date, interval="1d"):
    """The bar that these parts make."""
    some = sorted(some, key=lambda bar: bar.time)
    high, low = max(bar.high for bar in some), min(bar.low for bar in some)
    key, volume = some[0].key._replace(interval=interval), sum(bar.volume for bar in some)
    return Bar(key, moment(date), some[-1].close, some[0].open, high, low, volume)


def close_only(bar):
    return bar._replace(open=None, high=None, low=None, volume=None)


def listed(bars):
    """With None for a missing number, so that lists can be compared."""
    rows = bars.rows[["series", "time", *PRICE_FIELDS]].tolist()
    return [
        Bar(bars.keys[series], time, *(None if np.isnan(each) else each for each in prices))
        for series, time, *prices in rows
    ]


def built_in_turn(bars, **options):
    batches = built_batches([Bars.of(bars)], Options(**options))
    return [
        bar for given, built in batches for bar in listed(given[built.passes]) + listed(built.bars)
    ]


def backfilled(bars, **options):
    return sorted(built_in_turn(bars, **options))


class Live:
    """`final` has the last version of every bar that was given."""

    def __init__(self, revise_bars=60, **options):
        self.builder = Builder(Options(**options), revise_bars)
        self._final, self.verdicts = {}, []

    @property
    def final(self):
        return [self._final[place] for place in sorted(self._final)]

    def take(self, bars, now=0, again=False):
        batch = Bars.of(bars)
        batch.rows["tags"] |= REDELIVERED if again else 0
        built = self.builder.take(batch, Policy.LIVE, now)
        self.verdicts = built.verdicts.tolist()
        return self._given(built)

    def take_at_random(self, sent, chance):
        """Take batches of any size, with timers that run out now and then, and at the end."""
        while sent:
            count = chance.randint(1, 30)
            self.take(sent[:count])
            sent = sent[count:]
            if chance.random() < 0.3:
                self.at(np.inf)
        self.at(np.inf)

    def at(self, now):
        return self._given(self.builder.take(Bars.of([]), Policy.LIVE, close_by=now))

    def _given(self, built):
        bars = listed(built.bars)
        self._final |= {(bar.key, bar.time): bar for bar in bars}
        return bars
