"""Live bars whose times are ahead of this machine's clock.

Either the bar is wrong or the clock is slow. A wrong one that was accepted would stay its series'
latest, and hide every true bar before it. So one that does not simply follow its series is held
until the next bar shows which it is.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from streamvol.bus.links.link import Rejection, SeriesTest
from streamvol.data.bars import Bar, SeriesKey, format_time, is_usable
from streamvol.data.intervals import SECOND, interval_length
from streamvol.engine.options.options import Options
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.store.notes import BARS_AHEAD, NoteUpdate, SourcedBar

log = logging.getLogger("streamvol")

REASON = "future"

_JITTER = 2 * SECOND
_LEAD_SLACK = 30 * SECOND
_LEAD_MEMORY = 600 * SECOND
_MOST_HELD_OF_A_SERIES = 100


class _Lead(NamedTuple):
    """How far ahead of the clock a source's believed bars have lately been."""

    length: int
    seen_at: int
    told_at: int


def now() -> int:
    return time.time_ns() // 1000


def refusal_of(bar: Bar, reason: str, detail: str) -> Rejection:
    excerpt = f"{bar.key.symbol} {bar.key.interval} {format_time(bar.time)} close {bar.close}"
    return Rejection(reason, detail, excerpt)


class ClockGuard:
    """For one commit at a time. Any thread may call `is_due` and `leads`."""

    def __init__(
        self,
        allowed_seconds: float,
        stored: Iterable[SourcedBar] = (),
        clock: Callable[[], int] = now,
    ) -> None:
        self._allowed_seconds, self._clock = allowed_seconds, clock
        self._held: dict[SeriesKey, list[SourcedBar]] = {}
        for arrival in stored:
            self._held.setdefault(arrival.bar.key, []).append(arrival)
        self._stored = self.held()
        self._leads: dict[str, _Lead] = {}

    def is_needed(self, latest_time: int) -> bool:
        """Say whether bars of which this is the latest time need sorting out."""
        return bool(self._held) or latest_time > self._clock()

    def is_due(self) -> bool:
        """Say whether the clock has caught up with a bar that is held, or one was dropped."""
        held = [each for each in list(self._held.values()) if each]
        has_dropped = sum(map(len, held)) < len(self._stored)
        return has_dropped or any(self._lead(each[0].bar) <= 0 for each in held)

    def held(self) -> list[SourcedBar]:
        return [arrival for each in self._held.values() for arrival in each]

    def notes(self) -> list[NoteUpdate]:
        """Give the bars that are held, if they have changed since the last call."""
        if not (self._held or self._stored) or self.held() == self._stored:
            return []
        self._stored = self.held()
        return [BARS_AHEAD.set(self._stored)]

    def drop(self, is_gone: SeriesTest) -> None:
        self._held = {key: each for key, each in self._held.items() if not is_gone(key)}

    def apply(self, resolved: ResolvedSettings) -> None:
        self._allowed_seconds = resolved.settings.limits.future_seconds

    def leads(self) -> dict[str, float]:
        """Give the seconds by which each source's bars run ahead, for those that do."""
        since = self._clock() - _LEAD_MEMORY
        leads = list(self._leads.items())
        return {name: lead.length / SECOND for name, lead in leads if lead.seen_at > since}

    def sort_out(
        self,
        arrivals: Iterable[SourcedBar],
        latest_time: Callable[[SeriesKey], int | None],
        options: Options,
    ) -> tuple[list[SourcedBar], list[tuple[str, Rejection]]]:
        """Give the bars to take now, earlier ones among them, and those that are refused."""
        taken: list[SourcedBar] = []
        refused: list[tuple[str, Rejection]] = []
        ends: dict[SeriesKey, float] = {}

        def end_of(key: SeriesKey) -> float:
            if key not in ends:
                ends[key] = -math.inf if (held := latest_time(key)) is None else held
            return ends[key]

        def take(arrival: SourcedBar) -> None:
            key, start = arrival.bar[:2]
            taken.append(arrival)
            is_absolute = options.of(key.symbol).is_absolute
            if start > end_of(key) and is_usable(arrival.bar.close, is_absolute):
                ends[key] = start
                self._note_lead(arrival)

        def refuse(arrival: SourcedBar, why: str) -> None:
            key, start = arrival.bar[:2]
            detail = f"{key.symbol} {key.interval} at {format_time(start)} is in the future{why}"
            refused.append((arrival.source, refusal_of(arrival.bar, REASON, detail)))

        def is_believed(arrival: SourcedBar) -> bool:
            key, start = arrival.bar[:2]
            follows = start <= end_of(key) + 1.5 * interval_length(key.interval)
            return follows or self._lead(arrival.bar) <= self._usual_lead(arrival)

        for key in [key for key, each in self._held.items() if self._lead(each[0].bar) <= 0]:
            for arrival in self._held.pop(key):
                take(arrival)
        for arrival in arrivals:
            key, start = arrival.bar[:2]
            if self._lead(arrival.bar) > self._allowed_seconds * SECOND:
                refuse(arrival, "")
                continue
            is_news, waiting = start > end_of(key), self._held.pop(key, [])
            if not is_believed(arrival):  # Of two that are ahead, the later vouches for the other.
                waiting.append(arrival._replace(held_since=self._clock()))
                waiting.sort(key=lambda each: each.bar.time)
                while waiting[0].bar.time < waiting[-1].bar.time:
                    take(waiting.pop(0))
                is_news = False
            else:
                while waiting and waiting[0].bar.time <= start:
                    take(waiting.pop(0))
                take(arrival)
            if waiting and is_believed(waiting[0]):
                for each in waiting:
                    take(each)
            elif is_news:
                for each in waiting:
                    refuse(each, f", and the series has gone on from {format_time(start)}")
            elif waiting:
                if len(waiting) > _MOST_HELD_OF_A_SERIES:
                    refuse(waiting.pop(), ", and too many of its series are held already")
                self._held[key] = waiting
        return taken, refused

    def _lead(self, bar: Bar) -> int:
        """A bar may be its own length ahead: some bear the time of their end."""
        return bar.time - self._clock() - interval_length(bar.key.interval) - _JITTER

    def _usual_lead(self, arrival: SourcedBar) -> int:
        lead = self._leads.get(arrival.source)
        if lead is None or self._clock() - lead.seen_at > _LEAD_MEMORY:
            return 0
        return lead.length + _LEAD_SLACK

    def _note_lead(self, arrival: SourcedBar) -> None:
        if self._lead(arrival.bar) <= 0:
            return
        moment, before = self._clock(), self._leads.get(arrival.source)
        length = arrival.bar.time - (arrival.held_since or moment)
        told_at = before.told_at if before else 0
        if moment - told_at > _LEAD_MEMORY:
            told_at = moment
            log.warning(
                "source %s: its bars start %.0f s ahead of this machine's clock, and are taken. "
                "The clock is slow, or else the source's timezone is wrong",
                arrival.source,
                length / SECOND,
            )
        self._leads[arrival.source] = _Lead(length, moment, told_at)
