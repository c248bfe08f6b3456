"""What a crashing daemon is given: bars, parts and trades as a rough feed sends them, and imports.

The final bars follow from what was given alone, and not from when any of it arrived.
"""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.support.final_bars import (
    MARKER,
    as_messages,
    backfill_of,
    last_versions,
    random_bars,
    random_trades,
    scaled,
    settings_table,
)

START, MINUTE = pd.Timestamp("2024-04-01", tz="UTC"), pd.Timedelta("1min")
# No message is sent later than this after its time, which is well within `limits.revise_bars`.
LONGEST_DELAY = 25 * MINUTE
_LONGEST_BAR, _LONGEST_HOLE, _TRADES_A_MINUTE = 30, 20, 2


class Group(NamedTuple):
    """Symbols that are treated alike. Their names say how, so that a fault shows its kind."""

    name: str
    size: int
    resample: tuple[str, ...] = ()
    trades: bool = False
    imported: bool = False

    @property
    def symbols(self):
        return [f"{self.name}.{number}" for number in range(self.size)]

    @property
    def intervals(self):
        return self.resample or ("1m",)


PLAIN = Group("BARS", 4)
GROUPS = (
    PLAIN,
    Group("IMPORTED_BARS", 3, imported=True),
    Group("PARTS", 3, ("1m", "5m", "30m")),
    Group("IMPORTED_PARTS", 2, ("1m", "5m", "30m"), imported=True),
    Group("IMPORTED_UNPUBLISHED_PARTS", 2, ("5m", "30m"), imported=True),
    Group("TRADES", 3, ("1m", "5m"), trades=True),
)
_MESSAGES_A_MINUTE = sum(g.size * (_TRADES_A_MINUTE if g.trades else 1) for g in GROUPS)


class Import(NamedTuple):
    bars: pd.DataFrame
    replace: bool


class Load:
    """About `count` messages, each a topic and a payload. Bars before `end` are all finished."""

    def __init__(self, count, seed):
        self._random = np.random.default_rng(seed)
        minutes = (count // _MESSAGES_A_MINUTE // _LONGEST_BAR + 2) * _LONGEST_BAR
        self.end = START + minutes * MINUTE
        self._unsent = []  # Stretches that only an import brings.
        self.sent = {
            symbol: self._trades(symbol) if group.trades else self._bars(symbol, group.imported)
            for group in GROUPS
            for symbol in group.symbols
        }
        self._final = {
            symbol: rows.drop(columns="sent_at").drop_duplicates("time", keep="last")
            for symbol, rows in self.sent.items()
        }
        self.messages = self._in_sending_order()

    def settings(self, url):
        """Write the daemon's sources and `[[series]]` tables."""
        tables = [
            settings_table("[[sources]]", name="bars", url=url, topics=["bars"]),
            settings_table("[[sources]]", name="trades", url=url, topics=["trades"], trades=True),
            settings_table("[[series]]", match=MARKER, resample="1m"),  # It comes as a trade too.
        ]
        tables += [
            settings_table("[[series]]", match=group.symbols, resample=group.resample)
            for group in GROUPS
            if group.resample
        ]
        return "".join(tables)

    def next_import(self, published_until, replace):
        """Make an import of bars whose every live version is known to be stored.

        `published_until` has the time of each symbol's latest result. A live version that came
        after the import would correct it, and so the final bar would depend on timing.
        """
        stretches = []
        for group in (group for group in GROUPS if group.imported):
            symbol = self._random.choice(group.symbols).item()
            settled = published_until.get(symbol, START) - LONGEST_DELAY
            # Half are within the window for revisions, and half may be anywhere.
            share = self._random.choice([1, self._random.random()])
            end = START + (settled - START) * share
            unsent = (rows for rows in self._unsent if rows.symbol.iloc[0] == symbol)
            rows = last_versions(*unsent, self._final[symbol])
            stretches.append(rows[rows.time < min(end, settled)][-self._random.integers(5, 60) :])
        # Prices only ever rise by an import, so that none returns to an earlier version.
        bars = scaled(pd.concat(stretches), 1 + 1 / 256)
        return Import(bars, replace) if len(bars) else None

    def note_imported(self, done):
        for symbol, bars in done.bars.groupby("symbol"):
            held = self._final[symbol]
            weakest_first = (held, bars) if done.replace else (bars, held)
            self._final[symbol] = last_versions(*weakest_first)

    def backfill(self):
        """Compute the results of the final bars, parts and trades."""
        frames = []
        for group in GROUPS:
            rows = pd.concat(self._final[symbol].sort_values("time") for symbol in group.symbols)
            # The trade at the end finishes the last bars, and begins some that stay open.
            given = rows if group.trades else rows[rows.time < self.end]
            results = backfill_of(given, resample=group.resample, trades=group.trades)
            frames.append(results[results.time < self.end])
        return last_versions(*frames)

    def bars_to_publish(self):
        """List the bars that were once their series' latest. Others only revise the latest."""
        bars = set()
        for group in GROUPS:
            for symbol in group.symbols:
                times = self.sent[symbol].time
                newest = times[(times == times.cummax()) & (times < self.end)]
                for interval in group.intervals:
                    starts = newest.dt.floor(interval.replace("m", "min"))
                    bars.update((symbol, interval, start) for start in starts)
        return bars

    def _bars(self, symbol, has_holes):
        bars = random_bars(symbol, "1m", pd.date_range(START, self.end - MINUTE, freq=MINUTE))
        if has_holes:
            for first in range(10, len(bars) - 60, 60):
                hole = bars.loc[first : first + self._random.integers(_LONGEST_HOLE)]
                self._unsent.append(hole)
                bars = bars.drop(hole.index)
        return self._roughened(bars, lambda some: scaled(some, 1 + 1 / 1024))

    def _trades(self, symbol):
        # The last, at `end`, finishes the bars before it.
        times = pd.date_range(START, self.end, freq=MINUTE / _TRADES_A_MINUTE)
        return self._roughened(random_trades(symbol, times), lambda repeated: repeated)

    def _roughened(self, rows, second_version):
        """Delay one row in a hundred, and send three again. The last row is sent last."""
        fate = np.append(self._random.random(len(rows) - 1), 1)
        delay = LONGEST_DELAY * self._random.random(len(rows)) ** 2
        later = (rows.time + delay).clip(upper=rows.time.iloc[-1] - pd.Timedelta("1s"))
        first = rows.assign(sent_at=later.where(fate < 0.01, rows.time))
        second = second_version(rows.assign(sent_at=later)[(fate >= 0.01) & (fate < 0.04)])
        return pd.concat([first, second]).sort_values("sent_at", kind="stable", ignore_index=True)

    def _in_sending_order(self):
        timed = [
            (sent_at, "bars" if "interval" in rows else "trades", json.dumps(message))
            for rows in self.sent.values()
            for sent_at, message in zip(
                rows.sent_at, as_messages(rows.drop(columns="sent_at")), strict=True
            )
        ]
        return [(topic, payload) for _, topic, payload in sorted(timed, key=lambda each: each[0])]
