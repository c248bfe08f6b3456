"""Building one series from shorter bars."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import (
    BAR,
    DOUBTFUL,
    EARLIEST_TIME,
    LATEST_TIME,
    PARTIAL,
    Records,
    plain_bars,
    stored_bars,
)
from streamvol.data.intervals import DAY, MINUTE, SECOND, interval_length
from streamvol.data.results import last_versions
from streamvol.data.splits import keep_splits
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.buckets import Buckets, buckets_of, reach
from streamvol.engine.building.session_hours import outside_hours
from streamvol.engine.building.splits import OpeningSplits, in_last_shares
from streamvol.engine.building.stage import NO_BARS, Stage, only_close
from streamvol.engine.building.wholeness import Holes, holes_in
from streamvol.engine.options.options import Options
from streamvol.engine.overlay import changes_to
from streamvol.engine.policy import Policy
from streamvol.engine.series.same_bar import jitter_of, trading_day
from streamvol.engine.series.verdict import verdict_on
from streamvol.engine.series.versions import Versions
from streamvol.engine.sessions.calendar import calendar_named

_GRACE = 10 * SECOND
_DELAYED_FEED = (10 * MINUTE, 20 * MINUTE)  # A feed that lags by this much is on a delayed plan.
_NO_TIMES = np.zeros(0, np.int64)


class PartStage(Stage):
    """Holds the parts of all bars that a live part could still change. History needs `recall`."""

    def __init__(self, part: str, target: str, options: Options, revise_bars: int) -> None:
        super().__init__(options, revise_bars)
        self._part, self._target = part, target
        self._length = interval_length(part)
        self._jitter = jitter_of(self._length)
        self._parts: Records = np.zeros(0, BAR)
        self._versions, self._opening_splits = Versions(), OpeningSplits()
        self._began = LATEST_TIME  # Its first part's time.
        self._had_begun = LATEST_TIME  # The same, before history last reached further back.
        self._floor = EARLIEST_TIME  # Parts before this have been let go.
        self._lost_until = EARLIEST_TIME  # Some of those before this cannot be recalled.
        self._open_until: int | None = None  # The end of a bar that has changes to give.
        self._usual_rest: int | None = None  # After the last part of the last bar that was let go.

    def take(
        self, rows: Records, policy: Policy, now: int, is_admitted: bool = False
    ) -> tuple[Records, Verdicts]:
        rows, latest = self._dated(rows), self.latest_time
        in_open_bar = self._parts["time"][-1:] if self._open_until is not None else _NO_TIMES
        latest = EARLIEST_TIME - DAY if latest is None else latest
        times, self.latest_time = rows["time"], max(latest, int(rows["time"].max()))
        if policy.is_history:
            verdicts = self._overlay(rows, policy)
            # Repeats count, since a crash may have come between storing them and mending their bar.
            # So does the bar that was the first, which may be whole now that it is not.
            self._had_begun = self._began if times[0] < self._began else self._had_begun
            touched = np.append(times, self._had_begun) if times[0] <= self._began else times
            touched = np.append(touched, in_open_bar)
            return self._give(touched, is_revised=True, finished_by=now), verdicts
        verdicts, start = np.zeros(len(rows), np.int8), 0
        before = np.maximum.accumulate(np.append(latest, times))
        older = np.flatnonzero(times <= before[:-1] + self._jitter)
        for place in older.tolist():
            self._append(rows[start:place])
            verdicts[place] = self._put(rows[place : place + 1], before[place], policy, is_admitted)
            start = place + 1
        self._append(rows[start:])
        changed = verdicts <= Verdict.CORRECTED
        touched = times[changed]
        if len(older) and len(touched) and touched.min() < self._began:
            touched = np.append(touched, self._began)
        touched = np.concatenate([touched, in_open_bar])
        return self._give(touched, is_revised=bool(changed[older].any())), verdicts

    def close(self, is_end: bool) -> Records:
        if self._open_until is None or not len(self._parts):
            self._open_until = None
            return NO_BARS
        return self._give(self._parts["time"][-1:], closes=True, is_end=is_end)

    def due(self) -> int | None:
        if self._open_until is None or self.latest_time is None:
            return None
        lag = self.arrived - self.latest_time - self._length
        lag = lag if _DELAYED_FEED[0] <= lag <= _DELAYED_FEED[1] else 0
        # A date ends at midnight in UTC, and its bar may come up to a day after that.
        end = self._open_until + (DAY if self._length >= DAY else lag)
        return max(end, self.arrived) + _GRACE

    def needs(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Yield the spans of time whose parts must be recalled before history of these times."""
        margin = interval_length(self._target) + reach(self.options)
        if self.latest_time is None:
            yield first - margin, LATEST_TIME
        elif first <= self._began:
            yield first - margin, last + margin
            for began in {self._began, self._had_begun} - {LATEST_TIME}:
                yield began - margin, began + margin
        elif first < self._floor:
            yield first - margin, last + margin

    def needs_of_open_bar(self) -> Iterator[tuple[int, int]]:
        """Yield the span that must be recalled before the hours change."""
        if self._floor > EARLIEST_TIME:
            yield from self.needs(self._floor - 1, self._floor)

    def recall(self, stored: Records, lost_until: int) -> None:
        """Take back parts that were let go, given in the order in which they were stored."""
        self._lost_until = min(lost_until, self._floor)
        held = self._parts[self._parts["time"] + self._length > self._floor]
        stored = self._dated(stored)
        stored = stored[stored["time"] < held["time"][0] - self._jitter] if len(held) else stored
        if not len(stored):
            return
        order = np.argsort(stored["time"], kind="stable")
        apart = np.diff(stored["time"][order], prepend=EARLIEST_TIME - DAY) > self._jitter
        final = stored[np.maximum.reduceat(order, np.flatnonzero(apart))]
        self._parts = keep_splits(final, stored, self._jitter)
        self._append(held)
        self._began = min(self._began, int(self._parts["time"][0]))
        self.latest_time = max(self.latest_time or EARLIEST_TIME, int(self._parts["time"][-1]))

    def recent_parts(self) -> Records:
        """Copy the latest parts, of which none is missing."""
        recent: Records = self._parts[self._parts["time"] + self._length > self._floor]
        return recent

    def follow_hours(self) -> None:
        """Go on under the other hours of new options, in which the open bar may begin earlier."""
        was_open, self._open_until = self._open_until is not None, None
        if self.options.regular_hours and len(self._parts):
            outside = outside_hours(self._parts["time"], self._length, self.options)
            self._parts = self._parts[~outside]
        if found := self._bucketed():
            firsts, buckets = found
            if was_open or buckets.label[-1] > self._given_until:
                self._open_until = int(buckets.end[-1])
            self._let_go(firsts, buckets)

    def save(self) -> list[Any]:
        times = self.latest_time, self._given_until, self._began, self._floor, self._open_until
        return [
            self._parts.tobytes(),
            self._versions.save(0),
            *times,
            BAR.itemsize,
            self._had_begun,
            self._opening_splits.save(),
        ]

    def load(self, saved: list[Any]) -> None:
        parts, versions, *times = saved[:7]
        self._parts = stored_bars(parts, *saved[7:8])
        self._had_begun = saved[8] if saved[8:] else LATEST_TIME  # State format 2 ends early.
        self._opening_splits = OpeningSplits(*saved[9:10])
        self._versions.load(0, versions)
        self.latest_time, self._given_until, self._began, self._floor, self._open_until = times

    def _dated(self, rows: Records) -> Records:
        if self._length < DAY:
            return rows
        rows, days = rows.copy(), calendar_named(self.options.calendar).days
        for place in np.flatnonzero(rows["time"] % DAY).tolist():
            rows["time"][place] = trading_day(rows["time"][place], days) * DAY
        return rows

    def _append(self, rows: Records) -> None:
        if len(rows):
            self._parts = np.concatenate([plain_bars(self._parts), plain_bars(rows)]).view(BAR)

    def _overlay(self, rows: Records, policy: Policy) -> Verdicts:
        changes, verdicts = changes_to(self._parts, rows, self._part, self.options, policy)
        recent = self._parts[-self.revise_bars - 1 :]
        for held in recent[np.isin(recent["time"], changes["time"])]:
            self._versions.add(0, held)
        self._append(changes)
        self._parts = keep_splits(last_versions(self._parts), self._parts)
        return verdicts

    def _put(self, row: Records, latest: int, policy: Policy, is_admitted: bool) -> int:
        """Take one part that is no later than the latest."""
        bar, times = row[0], self._parts["time"]
        place = int(np.searchsorted(times, bar["time"] - self._jitter))
        is_held = bool(place < len(times) and times[place] <= bar["time"] + self._jitter)
        held = self._parts[place] if is_held else bar
        if policy == Policy.FINAL:
            is_too_old = bar["time"] + self._jitter < latest
        else:
            behind = 0 if is_admitted else len(times) - place - is_held
            is_too_old = bar["time"] < self._floor or behind > self.revise_bars
        verdict = verdict_on(bar, held, is_held, is_too_old, policy)
        if verdict == Verdict.CORRECTED and not is_admitted:
            verdict = self._versions.verdict_on_correction(0, bar, held)
        if verdict == Verdict.ACCEPTED:
            self._parts = np.insert(self._parts, place, row)
        elif verdict == Verdict.CORRECTED:
            self._versions.drop_before(0, int(times[-self.revise_bars - 1 :][0]))
            self._versions.add(0, held)
            kept = int(held["time"]), float(bar["split"] or held["split"])
            self._parts[place] = bar
            self._parts["time"][place], self._parts["split"][place] = kept
        return verdict

    def _give(
        self,
        touched: NDArray[np.int64],
        is_revised: bool = False,
        finished_by: int = EARLIEST_TIME,
        closes: bool = False,
        is_end: bool = False,
    ) -> Records:
        """Give the bars that have parts at the `touched` times, but the last only if it is over.

        It is over with its last part, or if it `closes`, or if it has ended by `finished_by` and
        lacks nothing that it usually has. At the input's end it is partial if it does.
        """
        if not (found := self._bucketed()) or self.latest_time is None:
            return NO_BARS
        (firsts, buckets), times = found, self._parts["time"]
        self._began = min(self._began, int(times[0]))
        label, end = buckets.label[firsts], buckets.end[firsts]

        places = np.searchsorted(times, touched - self._jitter).clip(max=len(times) - 1)
        places = places[np.abs(times[places] - touched) <= self._jitter]
        wanted = np.zeros(len(firsts), bool)
        wanted[np.searchsorted(firsts, places, "right") - 1] = True
        while self._opening_splits.changed:
            wanted |= label == self._opening_splits.changed.pop()
        is_over = closes or end[-1] <= self.latest_time + self._length + self._jitter
        is_over |= is_revised and label[-1] <= self._given_until
        may_be_over = is_over or end[-1] <= finished_by
        bars, self._open_until = NO_BARS, None
        if wanted[:-1].any() or (wanted[-1] and may_be_over):
            holes = holes_in(times, firsts, buckets, self._length, self.options.calendar)
            bars, is_short = self._reduce(firsts, buckets, holes), self._is_cut_short(holes)
            bars["tags"][-1] |= PARTIAL if is_end and is_short else 0
            is_over |= may_be_over and not is_short
            self._usual_rest = int(holes.after[-1 if is_over else -min(len(firsts), 2)])
        if wanted[-1] and not is_over:
            wanted[-1], self._open_until = False, int(end[-1])
        self._let_go(firsts, buckets)
        return self._emit(bars[wanted] if len(bars) else bars)

    def _bucketed(self) -> tuple[NDArray[np.int64], Buckets] | None:
        """Drop the parts that are in no bar. Give where each bar's begin, and each one's bucket."""
        if not len(self._parts):
            return None
        buckets = buckets_of(self._parts, self._part, self._target, self.options)
        inside = self._parts["time"] + self._length > buckets.start
        if not inside.all():
            self._opening_splits.take(self._parts[~inside], buckets.label[~inside])
            self._parts, buckets = self._parts[inside], Buckets(*(each[inside] for each in buckets))
        firsts = np.flatnonzero(np.diff(buckets.label, prepend=EARLIEST_TIME - DAY))
        return (firsts, buckets) if len(firsts) else None

    def _reduce(self, firsts: NDArray[np.int64], buckets: Buckets, holes: Holes) -> Records:
        bars, lasts = np.zeros(len(firsts), BAR), np.append(firsts[1:], len(self._parts)) - 1
        parts = self._opening_splits.put_on(self._parts, firsts, buckets.label[firsts])
        parts, bars["split"] = in_last_shares(parts, firsts, self.options.is_absolute)
        bars["time"], bars["open"] = buckets.label[firsts], parts["open"][firsts]
        bars["close"] = parts["close"][lasts]
        for name, operation in (("high", np.maximum), ("low", np.minimum), ("volume", np.add)):
            bars[name] = operation.reduceat(parts[name], firsts)
        bars["tags"] = np.bitwise_or.reduceat(parts["tags"], firsts) & (PARTIAL | DOUBTFUL)
        bars["tags"][holes.is_partial] |= PARTIAL
        bars["tags"][holes.has_any & (buckets.start[firsts] < self._lost_until)] |= DOUBTFUL
        partly_seen = holes.has_outage.copy()
        if parts["time"][0] == self._began:
            partly_seen[0] |= self._began > buckets.start[0] + self._jitter
        only_close(bars, partly_seen)
        return bars

    def _is_cut_short(self, holes: Holes) -> bool:
        """Say whether the last bar lacks its end. With no calendar, the bar before shows that."""
        usual: int | None = 0
        if not self.options.calendar and interval_length(self._target) >= DAY:
            usual = int(holes.after[-2]) if len(holes.after) > 1 else self._usual_rest
            if usual is None and holes.before[-1] > self._jitter:  # Its hours are unknown.
                return bool(holes.is_partial[-1])
        return bool(holes.after[-1] > (usual or 0) + self._jitter)

    def _let_go(self, firsts: NDArray[np.int64], buckets: Buckets) -> None:
        """Keep only the bars that have one of the last parts, and none that was let go before."""
        oldest = max(len(self._parts) - self.revise_bars - 1, 0)
        oldest = max(oldest, int(buckets.end.searchsorted(self._floor, "right")))
        oldest = min(oldest, len(self._parts) - 1)
        if kept := firsts[np.searchsorted(firsts, oldest, "right") - 1]:
            self._floor = max(
                int(buckets.end[kept - 1]), min(self._floor, int(buckets.start[kept]))
            )
            self._parts = self._parts[kept:].copy()
