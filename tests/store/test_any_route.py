"""By whatever route its parts came, a built series ends as a backfill of them all.

Parts come live, late, corrected, imported and replaced, and trades come live. Timers, reloads of
the hours, checkpoints, crashes, removals and damage fall anywhere among them.
"""

import time
from contextlib import suppress
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from streamvol.common.errors import InputError
from streamvol.data.bars import PARTIAL, PRICE_FIELDS, Bars, SeriesKey
from streamvol.data.intervals import MINUTE
from streamvol.data.results import REMOVED, last_versions
from streamvol.engine.building.builder import Builder
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options, SeriesRule
from streamvol.engine.policy import Policy
from tests.support.building import moment, parts
from tests.support.machines import CrashError, StoreMachine, machine_settings
from tests.support.series import unrevised
from tests.support.trades import trade
from tests.support.writer import as_dicts

SESSIONS = [
    day for day in np.arange("2024-07-08", "2024-08-31", dtype="M8[D]") if np.is_busday(day)
]
# Each session of the stock has one part before its opening.
PARTS = {
    "STOCK": [
        part
        for day in SESSIONS
        for part in parts(f"{day} 13:00", f"{day} 20:00", "30m", symbol="STOCK")
    ],
    "COIN": parts("2024-07-08", "2024-07-12", "5m", symbol="COIN"),
}
TRADES = [
    trade("TICKS", moment("2024-07-08") + n * 7 * MINUTE, 100 + n * 37 % 101 / 8, 1.0 + n % 3, n)
    for n in range(900)
]
BUILT = {"STOCK": ("30m", "1d", "1w"), "COIN": ("15m", "1h"), "TICKS": ("1h",)}
FIRST = 100  # The feed starts here, so history can extend the past.

symbols = st.sampled_from(list(PARTS))


def options_with(regular_hours=False, ticks_calendar=None):
    hours = {
        "STOCK": {"calendar": "XNYS", "regular_hours": regular_hours},
        "TICKS": {"calendar": ticks_calendar} if ticks_calendar else {},
    }
    rules = [SeriesRule((s,), {"resample": BUILT[s], **hours.get(s, {})}) for s in BUILT]
    return Options(window=3, iterations=100, series=tuple(rules))


def version(bar, number):
    changes = [{}, {"close": bar.close + 0.125}, {"high": bar.high + 9}, {"volume": 4.0}]
    return bar._replace(**changes[number])


def prices_of(rows):
    numbers = np.nan_to_num([rows[name] for name in PRICE_FIELDS], nan=-1).tolist()
    return list(
        zip(rows["time"].tolist(), *numbers, (rows["tags"] & PARTIAL).tolist(), strict=True)
    )


class AnyRoute(StoreMachine):
    def __init__(self):
        self.hours = {"regular_hours": False, "ticks_calendar": None}
        super().__init__(options_with(**self.hours))
        self.held = {symbol: {} for symbol in PARTS}  # Each part's last version, by its place.
        self.imported = {symbol: set() for symbol in PARTS}
        self.trades, self.least_depth, self.was_rebuilt = 0, self.depth, False

    def restart(self, rebuild=False):
        self.least_depth = min(self.depth, self.least_depth)
        self.was_rebuilt |= (
            rebuild or self.least_depth < 11 or self.options != self.core.store.options
        )
        super().restart(rebuild)

    def counts(self, symbol, at):
        """Say whether a part that comes now is inside the hours."""
        return symbol != "STOCK" or not self.hours["regular_hours"] or at % 14

    def latest(self, symbol):
        return max(self.held[symbol], default=FIRST)

    def places(self, symbol, first, count):
        return range(max(first, 0), min(max(first, 0) + count, len(PARTS[symbol])))

    def hold(self, symbol, places, number, wins=True):
        for at in places:
            if self.counts(symbol, at) and (wins or at not in self.held[symbol]):
                self.held[symbol][at] = number

    def backfill(self, symbol):
        held = sorted(self.held.get(symbol, {}).items())
        given = [version(PARTS[symbol][at], number) for at, number in held]
        given = TRADES[: self.trades] if symbol == "TICKS" else given
        engine = Engine(self.options, threads=1)
        batches = Builder(self.options).in_order([Bars.of(given)] if given else [])
        runs = [engine.process(bars, Policy.FINAL, 0, by).results for bars, by in batches]
        return [each for each in runs if len(each)]

    @initialize(count=st.integers(0, 120))
    def start(self, count):
        for symbol in PARTS:
            self.parts_arrive(symbol, 0, count)

    @rule(symbol=symbols, missed=st.sampled_from([0, 0, 0, 1, 4, 20]), count=st.integers(1, 40))
    def parts_arrive(self, symbol, missed, count):
        places = self.places(symbol, self.latest(symbol) + 1 + missed, count)
        self.hold(symbol, places, 0)
        self.core.take([PARTS[symbol][at] for at in places])

    @rule(count=st.integers(1, 30), repeated=st.integers(0, 3))
    def trades_arrive(self, count, repeated):
        self.core.take(TRADES[max(self.trades - repeated, 0) : self.trades + count])
        self.trades += count

    @rule(symbol=symbols, back=st.integers(0, 14), number=st.integers(0, 3))
    def a_part_comes_late_or_is_corrected(self, symbol, back, number):
        """A near one counts. Any other may be refused with a word, and is then imported."""
        at = self.latest(symbol) - back
        is_near = back <= self.least_depth and at >= min(self.held[symbol], default=0)
        is_sure = is_near and at not in self.imported[symbol]
        if self.held[symbol] and at >= 0 and (is_sure or not self.has_expired):
            self.core.take([part := version(PARTS[symbol][at], number)])
            reasons = {rejection.reason for _, rejection in self.core.rejected}
            assert reasons <= ({"duplicate"} if is_sure else {"duplicate", "late", "superseded"})
            if not is_sure and (reasons or self.was_rebuilt):
                self.core.merge([part], replace=True)
                self.imported[symbol].add(at)
            self.hold(symbol, [at], number)

    @rule()
    def the_timers_run_out(self):
        with mock.patch("time.time_ns", return_value=time.time_ns() + 3600 * 10**9):
            self.core.take([], closes=True)

    @precondition(lambda self: not self.has_expired)
    @rule(
        symbol=symbols,
        back=st.integers(-3, 150),
        count=st.integers(1, 60),
        number=st.integers(0, 3),
        wins=st.booleans(),
        mishap=st.sampled_from([None, None, None, "crash", "archive", "parts"]),
    )
    def parts_are_imported(self, symbol, back, count, number, wins, mishap):
        """An import that a crash or a damaged file has stopped is run again."""
        places = self.places(symbol, self.latest(symbol) - back, count)
        if not (bars := [version(PARTS[symbol][at], number) for at in places]):
            return
        if mishap == "crash":
            self.crash_at_the_next_checkpoint()
            with suppress(CrashError):
                self.core.merge(bars, replace=wins)
            self.restart()
        elif mishap:
            with self.spoilt(mishap, 0.6), suppress(InputError):
                self.core.merge(bars, replace=wins)
        self.core.merge(bars, replace=wins)
        assert not self.core.answer.error
        self.hold(symbol, places, number, wins)
        self.imported[symbol].update(places)

    @precondition(lambda self: not self.has_expired)
    @rule(regular_hours=st.booleans(), calendar=st.sampled_from([None, "24/5"]), live=st.booleans())
    def the_hours_change(self, regular_hours, calendar, live):
        self.hours = {"regular_hours": regular_hours, "ticks_calendar": calendar}
        self.options = options_with(**self.hours)
        if live:
            self.core.reconfigure(self.options)
        else:
            self.restart()
        # A series whose last bar is now left out is removed from the sinks, and starts again.
        runs = self.core.store.unpublished(self.cursor, 10**6).to_publish
        flags = [each for run in runs for each in run.rows["flags"].tolist()][len(self.owed) :]
        count = sum(bool(each & REMOVED) for each in flags)
        for result in self.core.owed("sink")[len(self.owed) :][:count]:
            assert regular_hours
            del self.last_published[SeriesKey(result["symbol"], result["interval"])]
            self.owed.append(result)
        del self.core.published[:count]
        self.each_series_only_moves_forward()
        for result in as_dicts(self.core.store.latest()):
            key = SeriesKey(result["symbol"], result["interval"])
            assert result["time"] == self.last_published[key]["time"]

    @rule(symbol=symbols)
    def a_part_cannot_be_stored(self, symbol):
        if places := self.places(symbol, self.latest(symbol) + 1, 2):
            self.fail_to_store([PARTS[symbol][at] for at in places])

    @rule(symbol=symbols, crashes=st.booleans())
    def a_symbol_is_removed(self, symbol, crashes):
        is_published = any(key.symbol == symbol for key in self.core.store.slots)
        if is_published and self.remove(symbol, crashes):
            self.held[symbol] = {}

    @invariant()
    def every_finished_bar_is_a_backfills(self):
        store = self.core.store
        latest = {(r["symbol"], r["interval"]): r for r in as_dicts(store.latest())}
        for symbol, intervals in BUILT.items():
            runs = self.backfill(symbol)
            for key in (SeriesKey(symbol, interval) for interval in intervals):
                own = [run.of_series({key}) for run in runs]
                wanted = [row for run in own for row in prices_of(run.rows)]
                # The last bar may be open, and so may the week before an open day.
                finished = max(len(wanted) - 1 - (key.interval == "1w"), 0)
                assert finished <= store.count(key) <= len(wanted)
                if 0 < store.count(key) <= finished or (wanted and key.interval == "30m"):
                    assert unrevised([latest[key]]) == as_dicts(*own)[store.count(key) - 1 :][:1]
                if finished and key.interval != "30m" and not self.has_expired:
                    stored = [run.rows for run in store.look_back({key})][::-1]
                    found = prices_of(last_versions(np.concatenate(stored)))
                    assert found[:finished] == wanted[:finished]


TestAnyRoute = AnyRoute.TestCase
TestAnyRoute.settings = machine_settings(examples=15, steps=24)


def test_an_import_that_is_run_again_makes_the_former_first_bar_whole():
    machine = AnyRoute()
    try:
        machine.start(count=116)
        machine.parts_are_imported("COIN", back=134, count=10, number=3, wins=True, mishap="crash")
        machine.every_finished_bar_is_a_backfills()
    finally:
        machine.teardown()
