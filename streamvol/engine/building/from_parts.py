"""Building one series from shorter bars."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import BAR, EARLIEST_TIME, LATEST_TIME, PRICE_FIELDS, Records
from streamvol.data.intervals import DAY, MINUTE, SECOND, interval_length
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.buckets import Buckets, buckets_of
from streamvol.engine.building.stage import NOTHING, Emitted, Stage, only_close
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.engine.series.same_bar import jitter_of, trading_day
from streamvol.engine.series.verdict import verdict_on
from streamvol.engine.series.versions import Versions
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.engine.sessions.open_time import open_time

_GRACE = 10 * SECOND
_DELAYED_FEED = (10 * MINUTE, 20 * MINUTE)  # A feed that lags by this much is on a delayed plan.

# A bar was partly seen if this much of its open time has no part, though the rest is this full.
# A thin market is sparse throughout, so for it only half the bar will do.
_LEAST_OUTAGE, _OUTAGE_SHARE, _FULL_SHARE = 30 * MINUTE, 1 / 8, 0.9

_PLAIN = np.dtype((np.void, BAR.itemsize))


class PartStage(Stage):
    """Holds the parts of its last bars: of all that a late part could still change."""

    def __init__(self, part: str, target: str, options: Options, revise_bars: int) -> None:
        super().__init__()
        self._part, self._target, self._options = part, target, options
        self._length, self._revise_bars = interval_length(part), revise_bars
        self._parts: Records = np.zeros(0, BAR)
        self._versions = Versions()
        self._began = LATEST_TIME  # Its first part's time.
        self._floor = EARLIEST_TIME  # Parts before this have been let go.
        self._open_until: int | None = None  # The end of a bar that has changes to give.

    def take(self, rows: Records, policy: Policy, is_built: bool) -> tuple[Emitted, Verdicts]:
        if self._length >= DAY:
            rows = self._dated(rows)
        times, verdicts = rows["time"], np.zeros(len(rows), np.int8)
        latest = EARLIEST_TIME - DAY if self.latest_time is None else self.latest_time
        before = np.maximum.accumulate(np.append(latest, times))
        self.latest_time = int(before[-1])
        older = np.flatnonzero(times <= before[:-1] + jitter_of(self._length))
        start = 0
        for place in older.tolist():
            self._append(rows[start:place])
            verdicts[place] = self._put(rows[place : place + 1], before[place], policy, is_built)
            start = place + 1
        self._append(rows[start:])
        changed = verdicts <= Verdict.CORRECTED
        return self._give(times[changed], revised=bool(changed[older].any())), verdicts

    def close(self) -> Emitted:
        if self._open_until is None:
            return NOTHING
        return self._give(self._parts["time"][-1:], closing=True)

    def due(self) -> int | None:
        if self._open_until is None or self.latest_time is None:
            return None
        lag = self.arrived - self.latest_time - self._length
        lag = lag if _DELAYED_FEED[0] <= lag <= _DELAYED_FEED[1] else 0
        # A date ends at midnight in UTC, and its bar may come up to a day after that.
        end = self._open_until + (DAY if self._length >= DAY else lag)
        return max(end, self.arrived) + _GRACE

    def save(self) -> list[Any]:
        times = self.latest_time, self._given_until, self._began, self._floor, self._open_until
        return [self._parts.tobytes(), self._versions.save(0), *times]

    def load(self, saved: list[Any]) -> None:
        parts, versions, *times = saved
        self._parts = np.frombuffer(parts, BAR).copy()
        self._versions.load(0, versions)
        self.latest_time, self._given_until, self._began, self._floor, self._open_until = times

    def _dated(self, rows: Records) -> Records:
        rows, days = rows.copy(), calendar_named(self._options.calendar).days
        for place in np.flatnonzero(rows["time"] % DAY).tolist():
            rows["time"][place] = trading_day(rows["time"][place], days) * DAY
        return rows

    def _append(self, rows: Records) -> None:
        if len(rows):
            self._parts = np.concatenate([self._parts.view(_PLAIN), rows.view(_PLAIN)]).view(BAR)

    def _put(self, row: Records, latest: int, policy: Policy, is_built: bool) -> int:
        """Take one part that is no later than the latest."""
        bar, times, jitter = row[0], self._parts["time"], jitter_of(self._length)
        place = int(np.searchsorted(times, bar["time"] - jitter))
        is_held = bool(place < len(times) and times[place] <= bar["time"] + jitter)
        held = self._parts[place] if is_held else bar
        is_too_old = bar["time"] < self._floor
        if policy == Policy.FINAL:
            is_too_old = bar["time"] + jitter < latest
        elif policy == Policy.LIVE and not is_built:
            is_too_old |= len(times) - place - is_held > self._revise_bars
        verdict = verdict_on(bar, held, is_held, is_too_old, policy, is_built)
        if verdict == Verdict.CORRECTED and not is_built:
            verdict = self._versions.verdict_on_correction(0, bar, held)
        if verdict == Verdict.ACCEPTED:
            self._parts = np.insert(self._parts, place, row)
        elif verdict == Verdict.CORRECTED:
            if not is_built:
                self._versions.drop_before(0, int(times[-self._revise_bars - 1 :][0]))
                self._versions.add(0, held)
            for name in PRICE_FIELDS:
                held[name] = bar[name]
        return verdict

    def _give(
        self, changed: NDArray[np.int64], revised: bool = False, closing: bool = False
    ) -> Emitted:
        """Give the finished bars that have parts at the `changed` times."""
        if not len(self._parts) or self.latest_time is None:
            return NOTHING
        buckets = buckets_of(self._parts["time"], self._part, self._target, self._options)
        inside = self._parts["time"] + self._length > buckets.start
        if not inside.all():
            self._parts, buckets = self._parts[inside], Buckets(*(each[inside] for each in buckets))
            if not len(self._parts):
                return NOTHING
        times, jitter = self._parts["time"], jitter_of(self._length)
        self._began = min(self._began, int(times[0]))
        firsts = np.flatnonzero(np.diff(buckets.label, prepend=EARLIEST_TIME - DAY))
        label, end = buckets.label[firsts], buckets.end[firsts]

        places = np.searchsorted(times, changed - jitter).clip(max=len(times) - 1)
        places = places[np.abs(times[places] - changed) <= jitter]
        wanted = np.zeros(len(firsts), bool)
        wanted[np.searchsorted(firsts, places, "right") - 1] = True
        if self._open_until is not None:
            wanted |= end == self._open_until
        is_over = closing or end[-1] <= self.latest_time + self._length + jitter
        self._open_until = None
        if wanted[-1] and not is_over and not (revised and label[-1] <= self._given_until):
            wanted[-1], self._open_until = False, int(end[-1])
        bars = self._reduce(firsts, buckets)[wanted] if wanted.any() else NOTHING.bars

        kept = firsts[
            np.searchsorted(firsts, max(len(times) - self._revise_bars - 1, 0), "right") - 1
        ]
        if kept:
            self._floor, self._parts = int(buckets.end[kept - 1]), self._parts[kept:].copy()
        return self._emit(bars)

    def _reduce(self, firsts: NDArray[np.int64], buckets: Buckets) -> Records:
        parts, lasts = self._parts, np.append(firsts[1:], len(self._parts)) - 1
        bars = np.zeros(len(firsts), BAR)
        bars["time"], bars["open"] = buckets.label[firsts], parts["open"][firsts]
        bars["close"] = parts["close"][lasts]
        for name, operation in (("high", np.maximum), ("low", np.minimum), ("volume", np.add)):
            bars[name] = operation.reduceat(parts[name], firsts)
        partly = self._has_outage(firsts, lasts, buckets)
        if parts["time"][0] == self._began:
            partly[0] |= self._began > buckets.start[0] + jitter_of(self._length)
        only_close(bars, partly)
        return bars

    def _has_outage(
        self, firsts: NDArray[np.int64], lasts: NDArray[np.int64], buckets: Buckets
    ) -> NDArray[np.bool_]:
        """Find bars with a long hole. Only a calendar tells that from a market that was shut."""
        times, calendar = self._parts["time"], self._options.calendar
        if calendar is None or self._length >= DAY:
            return np.zeros(len(firsts), bool)
        moments = np.concatenate([times, times + self._length, buckets.start, buckets.end])
        starts, ends, opens, closes = np.split(open_time(moments, calendar), 4)
        before = np.append(0, ends[:-1])
        before[firsts] = opens[firsts]
        longest = np.maximum(np.maximum.reduceat(starts - before, firsts), (closes - ends)[lasts])
        whole, seen = (closes - opens)[firsts], np.add.reduceat(ends - starts, firsts)
        is_dense = seen >= _FULL_SHARE * (whole - longest)
        least = np.where(is_dense, _OUTAGE_SHARE, 0.5) * whole
        is_long = longest >= max(_LEAST_OUTAGE, 3 * self._length)
        outage: NDArray[np.bool_] = is_long & (longest > least)
        return outage
