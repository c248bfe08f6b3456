"""Small simulated markets, and what an unbroken engine makes of them."""

import msgspec
import numpy as np

from streamvol.data.bars import PRICE_FIELDS, Bar, Bars, SeriesKey, format_time
from streamvol.data.intervals import DAY, interval_length
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options

START = 10_000 * DAY


def market(count, symbols=("A",), interval="1d", seed=0):
    """`count` bars of each symbol, interleaved in time order."""
    generator = np.random.default_rng(seed)
    shape = (count, len(symbols))
    sigma = 0.01 * np.exp(0.5 * np.sin(np.arange(count) / 40))[:, None]
    closes = (100 * np.exp(np.cumsum(sigma * generator.standard_normal(shape), axis=0))).tolist()
    keys = [SeriesKey(symbol, interval) for symbol in symbols]
    return [
        Bar(key, START + step * interval_length(interval), close)
        for step, row in enumerate(closes)
        for key, close in zip(keys, row, strict=True)
    ]


def roughened(bars, chance, delay):
    """As a real feed would send them: some corrected at once, and some late or revised later.

    `delay` is the most places by which a bar may be held back.
    """
    places = []
    for place, bar in enumerate(bars):
        fate, later = chance.random(), place + chance.uniform(1, delay)
        places.append((later if fate < 0.01 else place, bar))
        if 0.01 <= fate < 0.04:
            revised = bar._replace(close=bar.close * 1.001, volume=fate)
            places.append((later if fate < 0.02 else place + 0.5, revised))
    return [bar for _, bar in sorted(places, key=lambda each: each[0])]


def in_new_shares(bars, split):
    return [
        bar._replace(
            **{name: getattr(bar, name) / split for name in ("open", "high", "low", "close")},
            volume=bar.volume * split,
        )
        for bar in bars
    ]


def unadjusted(bars, place, split):
    """One series as it traded, if its shares were split at this place. That bar says so."""
    first, *later = in_new_shares(bars[place:], split)
    return [*bars[:place], first._replace(split=split), *later]


def as_message(bar):
    prices = {name: value for name in PRICE_FIELDS if (value := getattr(bar, name)) == value}
    prices |= {"split": bar.split} if bar.split else {}
    return {**bar.key._asdict(), "time": format_time(bar.time), **prices}


def as_json(bars):
    return msgspec.json.encode([as_message(bar) for bar in bars])


def expected_results(bars, options=None, **changes):
    """The results to be published, in their JSON form, from one batch."""
    engine = Engine(options or Options(**changes), threads=1, revise_bars=60)
    return [
        message.to_dict()
        for message in engine.process(Bars.of(bars)).results.to_publish().messages()
    ]


def unrevised(results):
    """Results as a backfill has them, in which no bar is ever revised."""
    return [result | {"revision": 0} for result in results]


def identity(result):
    return result["symbol"], result["interval"], result["time"], result["revision"]


def write_csv(path, bars):
    lines = [",".join(map(str, as_message(bar).values())) for bar in bars]
    path.write_text("\n".join(["symbol,interval,time,close", *lines, ""]))
    return path
