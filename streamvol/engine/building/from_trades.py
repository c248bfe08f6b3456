"""Building one series from trades, in memory that does not grow with their number."""

import math
from typing import Any

import numpy as np

from streamvol.data.bars import BAR, EARLIEST_TIME, LATEST_TIME, PARTIAL, PRICE_FIELDS, Records
from streamvol.data.intervals import MINUTE, SECOND, interval_length
from streamvol.data.trades import NO_ID, TradeColumns, unpacked
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.session_hours import Times, counted_at, overtime
from streamvol.engine.building.stage import NO_BARS, Stage, only_close
from streamvol.engine.building.wholeness import HOLE_SHARE
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.model.jit import Record, inlined, inner, kernel

# A trade older than this many others may be a repeat for all we know, and is refused as late.
REMEMBERED = 2048

_GRACE, _REPLAY_GRACE = 2 * SECOND, 10 * SECOND

_SEEN = np.dtype([("time", "<i8"), ("id", "<i8")])
_COUNTS = np.dtype(
    [(name, "<i8") for name in ("seen", "in_order_since", "newest", "floor", "bars")]
)
_BAR_SO_FAR = np.dtype(
    [
        *((name, "<i8") for name in ("time", "first_time", "first_id", "last_time", "last_id")),
        *((name, "<f8") for name in (*PRICE_FIELDS, "volume_error")),
        *((name, "<i8") for name in ("changed", "partly_seen")),
    ]
)

_trade_in = inlined(unpacked)


class TradeStage(Stage):
    def __init__(self, target: str, options: Options, revise_bars: int) -> None:
        super().__init__(options, revise_bars)
        self._length = interval_length(target)
        self._began = LATEST_TIME  # The time of its first bar.
        self._seen: Records = np.zeros(REMEMBERED, _SEEN)
        self._counts: Records = np.array([(0, 0, EARLIEST_TIME, EARLIEST_TIME, 0)], _COUNTS)
        self._bars: Records = np.zeros(0, _BAR_SO_FAR)

    def take(
        self, rows: Records, policy: Policy, now: int, is_admitted: bool = False
    ) -> tuple[Records, Verdicts]:
        times, held = rows["time"], len(self._bars)
        if policy.is_history and (older := times < self._counts["newest"][0]).any():
            # Without ids, they could not be told from the trades that have been counted.
            verdicts = np.full(len(rows), Verdict.LATE, np.int8)
            if older.all():
                return NO_BARS, verdicts
            bars, verdicts[~older] = self.take(rows[~older], policy, now)
            return bars, verdicts
        counted = np.array(counted_at(times, 0, self.options))  # The kernel takes a plain array.
        room = min(len(rows), int(counted.max() - counted.min()) // self._length + 2)
        bars, verdicts = np.zeros(held + room, _BAR_SO_FAR), np.empty(len(rows), np.int8)
        bars[:held] = self._bars
        max_behind = 0 if policy == Policy.FINAL else self.revise_bars
        _add_trades(
            rows, counted, self._length, max_behind, self._seen, self._counts, bars, verdicts
        )
        self._bars = bars[: self._counts["bars"][0]]
        self.latest_time = int(self._counts["newest"][0])
        if len(self._bars) and self._bars[0]["time"] < self._began:
            self._bars["changed"] |= self._bars["time"] == self._began  # It is the first no longer.
            self._began = int(self._bars[0]["time"])
        # Late trades of a bar that the timer gave come singly, so its correction waits for it too.
        return self._give(len(self._bars) - 1), verdicts

    def close(self, is_end: bool) -> Records:
        return self._give(len(self._bars), is_end)

    def due(self) -> int | None:
        if not len(self._bars) or not self._bars[-1]["changed"]:
            return None
        end = int(self._bars[-1]["time"]) + self._length
        end += overtime(end, 0, self.options)
        return max(end, self.arrived) + (_GRACE if self.arrived < end + MINUTE else _REPLAY_GRACE)

    def save(self) -> list[Any]:
        seen = self._seen[: self._counts["seen"][0]]
        arrays = seen.tobytes(), self._counts.tobytes(), self._bars.tobytes()
        return [*arrays, self._given_until, self._began]

    def load(self, saved: list[Any]) -> None:
        seen, counts, bars, self._given_until, self._began, *_ = *saved, EARLIEST_TIME
        self._seen.view(np.uint8)[: len(seen)] = np.frombuffer(seen, np.uint8)
        self._counts = np.frombuffer(counts, _COUNTS).copy()
        self._bars = np.frombuffer(bars, _BAR_SO_FAR).copy()
        self.latest_time = int(self._counts["newest"][0])

    def _give(self, finished: int, is_end: bool = False) -> Records:
        places = np.flatnonzero(self._bars["changed"][: max(finished, 0)])
        if not len(places):
            return NO_BARS
        self._bars["changed"][places] = False
        so_far, bars = self._bars[places], np.zeros(len(places), BAR)
        for name in ("time", *PRICE_FIELDS):
            bars[name] = so_far[name]
        bars["volume"] += so_far["volume_error"]
        only_close(bars, so_far["partly_seen"] != 0)
        # Where the input begins and ends, a stretch with no trade may not have been seen.
        start, hole = so_far["time"], HOLE_SHARE * self._length
        is_cut = (start == self._began) & (so_far["first_time"] - start > hole)
        is_cut[-1] |= is_end and start[-1] + self._length - so_far["last_time"][-1] > hole
        bars["tags"][is_cut] |= PARTIAL
        if (extra := len(self._bars) - self.revise_bars - 1) > 0:
            counts = self._counts[0]
            counts["floor"] = max(counts["floor"], self._bars[extra - 1]["time"] + self._length)
            counts["bars"] -= extra
            self._bars = self._bars[extra:].copy()
        return self._emit(bars)


def compile_trade_kernel() -> None:
    TradeStage("1m", Options(), 0).take(np.zeros(1, BAR), Policy.FINAL, 0)


@kernel
def _add_trades(
    rows: Records,
    counted: Times,
    length: int,
    max_behind: int,
    seen: Records,
    all_counts: Records,
    bars: Records,
    verdicts: Verdicts,
) -> None:
    counts = all_counts[0]
    for i in range(len(rows)):
        trade = _trade_in(rows[i])
        time = trade.time
        if time <= counts["newest"]:
            if time < counts["floor"] and time < counts["newest"]:
                verdicts[i] = Verdict.LATE.value
                continue
            if trade.id != NO_ID and _is_seen(seen, counts, time, trade.id):
                verdicts[i] = Verdict.DUPLICATE.value
                continue

        last = counts["bars"] - 1
        at = last
        while at >= 0 and bars[at]["time"] > counted[i]:
            at -= 1
        if last - at > max_behind:
            verdicts[i] = Verdict.LATE.value
            continue
        if at < 0 or counted[i] >= bars[at]["time"] + length:
            at += 1
            for later in range(last, at - 1, -1):
                bars[later + 1] = bars[later]
            counts["bars"] += 1
            _start_bar(bars[at], counted[i] // length * length, trade)
        _add_trade(bars[at], trade)
        if not math.isnan(trade.missed_since):  # Nothing was missed before the newest trade held.
            _note_outage(bars, at, max(trade.missed_since, min(counts["newest"], time)), length)

        place = seen[counts["seen"] % len(seen)]
        if counts["seen"] >= len(seen):
            counts["floor"] = max(counts["floor"], place["time"] + 1)
        place["time"], place["id"] = time, trade.id
        counts["seen"] += 1
        if time < counts["newest"]:
            counts["in_order_since"] = counts["seen"]
        counts["newest"] = max(counts["newest"], time)
        verdicts[i] = Verdict.ACCEPTED.value


@inner
def _is_seen(seen: Records, counts: Record, time: int, number: int) -> bool:
    """A repeat has the same time too. Some markets' ids are unique only on each venue."""
    for back in range(1, min(counts["seen"], len(seen)) + 1):
        each = seen[(counts["seen"] - back) % len(seen)]
        if each["time"] == time and each["id"] == number:
            return True
        if each["time"] < time and counts["seen"] - back >= counts["in_order_since"]:
            return False  # It was the newest when it came, so all before it are older still.
    return False


@inner
def _start_bar(bar: Record, start: int, trade: TradeColumns) -> None:
    bar["time"], bar["first_time"], bar["last_time"] = start, trade.time, trade.time
    bar["first_id"] = bar["last_id"] = trade.id
    bar["open"] = bar["high"] = bar["low"] = bar["close"] = trade.price
    bar["volume"] = bar["volume_error"] = 0.0
    bar["partly_seen"] = False


@inner
def _add_trade(bar: Record, trade: TradeColumns) -> None:
    """Trades of one time go by their numeric ids, or else as they came."""
    time, price, size, number = trade.time, trade.price, trade.size, trade.id
    if time < bar["first_time"] or (time == bar["first_time"] and 0 <= number < bar["first_id"]):
        bar["first_time"], bar["first_id"], bar["open"] = time, number, price
    if time > bar["last_time"] or (time == bar["last_time"] and not 0 <= number < bar["last_id"]):
        bar["last_time"], bar["last_id"], bar["close"] = time, number, price
    bar["high"], bar["low"], bar["changed"] = max(bar["high"], price), min(bar["low"], price), True
    # Knuth's two-sum keeps what rounding loses, so the order of the trades does not matter.
    total = bar["volume"] + size
    rounded = total - bar["volume"]
    bar["volume_error"] += (bar["volume"] - (total - rounded)) + (size - rounded)
    bar["volume"] = total


@inner
def _note_outage(bars: Records, at: int, since: float, length: int) -> None:
    """Trades may have been missed from `since` until the one just added."""
    while at >= 0 and bars[at]["time"] + length > since:
        bars[at]["partly_seen"] = bars[at]["changed"] = True
        at -= 1
