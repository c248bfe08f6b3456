"""Telling the operator of bars that were taken, but are probably not what they claim to be."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from streamvol.data.bars import FROM_HISTORY, Bar, Records, SeriesKey, format_time
from streamvol.data.intervals import DAY, SECOND, interval_length, interval_name
from streamvol.data.results import OVERLAP, Results, any_flagged
from streamvol.data.splits import ignored_splits
from streamvol.engine.building.odd_days import OddDay, Oddity
from streamvol.engine.options.options import Options
from streamvol.service.committed import Committed
from streamvol.service.settings.resolved import ResolvedSettings

log = logging.getLogger("streamvol")

_MOST_OF_A_KIND = 20  # Series named for one cause. More would only bury the log.
_COLD_BARS = 100
_MOST_SEARCHES = 100  # Cold series for which a near match is looked for, and not only an equal.
_MOST_COMPARED = 2000
_NOT_LETTERS = re.compile(r"[\W_]")


class Advice:
    """Each series is named once for each cause."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._told: set[tuple[str, SeriesKey]] = set()
        self._counts: Counter[str] = Counter()
        self._overlapping: dict[SeriesKey, int] = {}  # The time of each one's last such bar.
        self._searches = 0
        self._shut_days: set[tuple[str | None, int]] = set()  # Those told of, by calendar.
        # By slot: whether it has had a result, a live one, one before the start, and only history.
        names = "is_seen", "had_live", "is_old", "is_unused"
        self._slots = np.zeros(0, [(name, bool) for name in names])
        # The slots of the unused, by interval and bare symbol, once a cold series needs them.
        self._unused: dict[str, dict[str, int]] | None = None

    def start_with(self, latest: Results) -> None:
        """Take the series that there are before the first live bar."""
        self._make_room(len(latest.keys))
        slots, sources = latest.rows["series"], latest.rows["source"]
        self._slots["is_old"][slots] = True
        self._slots["is_unused"][slots] = (sources == FROM_HISTORY) | (sources == 0)

    def apply(self, resolved: ResolvedSettings) -> None:
        self._options = resolved.options

    def on_commit(self, event: Committed) -> None:
        for results in event.stored.results:
            self._look_at(results, event.live is not None)
        for day in event.live.built.odd_days if event.live and event.live.built else ():
            self._note_odd_day(day)
        if event.stored.removed:
            self._drop(event.stored.removed)

    def _look_at(self, results: Results, live: bool) -> None:
        keys, rows = results.keys, results.rows
        self._make_room(len(keys))
        slots, known = rows["series"], self._slots
        if not known["had_live" if live else "is_seen"][slots].all():
            self._check_params(keys, slots[~known["is_seen"][slots]].tolist())
            known["is_seen"][slots] = True
            if live:
                first = rows[~(known["had_live"][slots] | known["is_old"][slots])]
                known["had_live"][slots], known["is_unused"][slots] = True, False
                self._match_cold_series(keys, first[first["seq"] <= _COLD_BARS])
        if any_flagged(rows, OVERLAP):
            for series, time, *_ in rows[rows["flags"] & OVERLAP != 0][-1000:].tolist():
                self._note_overlap(keys[series], time)
        for key, time, why in islice(ignored_splits(results), _MOST_OF_A_KIND + 1):
            self._tell(f"split of day {time // DAY}", key, why)

    def _drop(self, slots: Mapping[SeriesKey, int]) -> None:
        self._slots[[slot for slot in slots.values() if 0 <= slot < len(self._slots)]] = 0
        self._told = {each for each in self._told if each[1] not in slots}
        for key in slots:
            self._overlapping.pop(key, None)

    def restamped(self, bar: Bar, held_time: int) -> None:
        """Tell that a bar has corrected one that has another time."""
        if interval_length(bar.key.interval) >= DAY:
            self._tell(
                "restamped",
                bar.key,
                f"the bar at {format_time(bar.time)} has corrected the one at "
                f"{format_time(held_time)}, since both fall on one trading day. If they are two "
                "bars, the interval is wrong, or the market's calendar must be given",
            )

    def _note_overlap(self, key: SeriesKey, time: int) -> None:
        if self._counts["overlap"] > _MOST_OF_A_KIND:
            return
        step = round((time - self._overlapping.get(key, time)) / SECOND) * SECOND
        self._overlapping[key] = time
        if 0 < step < interval_length(key.interval):
            self._tell(
                "overlap",
                key,
                f"its bars come every {interval_name(step)}, so its interval is wrong. Each return "
                "is scaled to the interval and flagged overlap; mend the source's interval",
            )

    def _note_odd_day(self, day: OddDay) -> None:
        """Name each session that a calendar lacks, but a weekly oddity only once for a symbol."""
        if day.oddity != Oddity.NO_SESSION:
            self._tell(day.oddity.name, SeriesKey(day.symbol, "1d"), day.advice)
        elif (day.calendar, day.date) not in self._shut_days:
            self._shut_days.add((day.calendar, day.date))
            log.warning("%s: %s", day.symbol, day.advice)

    def _make_room(self, count: int) -> None:
        if (more := count - len(self._slots)) > 0:
            added = np.zeros(max(more, len(self._slots) // 2), self._slots.dtype)
            self._slots = np.concatenate([self._slots, added])

    def _check_params(self, keys: Sequence[SeriesKey], slots: list[int]) -> None:
        options = self._options
        for slot in slots if any(each.params.per_bar for each in options.variants) else ():
            if self._counts["params"] > _MOST_OF_A_KIND:
                return
            if options.of((key := keys[slot]).symbol).params.overlooks(key):
                self._tell("params", key, "the params file does not list it, so it learns its own")

    def _match_cold_series(self, keys: Sequence[SeriesKey], cold: Records) -> None:
        is_unused = self._slots["is_unused"]
        if not len(cold) or self._counts["cold"] > _MOST_OF_A_KIND or not is_unused.any():
            return
        if self._unused is None:
            self._unused = {}
            for slot in np.flatnonzero(is_unused).tolist():
                self._unused.setdefault(keys[slot].interval, {})[_bare(keys[slot].symbol)] = slot
        for key in (keys[slot] for slot in dict.fromkeys(cold["series"].tolist())):
            unused, bare = self._unused.get(key.interval, {}), _bare(key.symbol)
            near = [bare] if bare in unused and is_unused[unused[bare]] else []
            if unused and not near and self._searches < _MOST_SEARCHES:
                self._searches += 1
                start = bare[:2]
                alike = [n for n, slot in unused.items() if n[:2] == start and is_unused[slot]]
                near = difflib.get_close_matches(bare, alike[:_MOST_COMPARED], n=1, cutoff=0.8)
            if near:
                other = keys[unused[near[0]]].symbol
                self._tell(
                    "cold",
                    key,
                    f"it is cold, and {other} has history but no live bar. If they are one market, "
                    f'give the source rename = {{ "{key.symbol}" = "{other}" }}',
                )

    def _tell(self, cause: str, key: SeriesKey, text: str) -> None:
        if (cause, key) in self._told or self._counts[cause] > _MOST_OF_A_KIND:
            return
        self._told.add((cause, key))
        self._counts[cause] += 1
        last = "; no more series will be named for this" * (self._counts[cause] > _MOST_OF_A_KIND)
        log.warning("%s %s: %s%s", *key, text, last)


def _bare(symbol: str) -> str:
    """Strip a venue's prefix, punctuation and case."""
    return _NOT_LETTERS.sub("", symbol.rpartition(":")[2]).casefold()
