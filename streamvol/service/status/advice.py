"""Telling the operator of bars that were taken, but are probably not what they claim to be."""

import difflib
import logging
import re
from collections import Counter

import numpy as np

from streamvol.engine.bars import Bar, SeriesKey, format_time
from streamvol.engine.intervals import DAY, SECOND, interval_length, interval_name
from streamvol.engine.options import Options
from streamvol.engine.results import OVERLAP, Results

log = logging.getLogger("streamvol")

_MOST_OF_A_KIND = 20  # Series named for one cause. More would only bury the log.
_COLD_BARS = 100
_MOST_SEARCHES = 100  # Cold series for which a near match is looked for, and not only an equal.


class Advice:
    """Each series is named once for each cause."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._told: set[tuple[str, SeriesKey]] = set()
        self._counts: Counter[str] = Counter()
        self._series_seen = 0
        self._overlapping: dict[SeriesKey, int] = {}  # The time of each one's last such bar.
        self._unused: dict[str, dict[str, SeriesKey]] = {}  # By interval and bare symbol.
        self._searches = 0
        self._had_live = np.zeros(0, bool)

    def start_with(self, latest: Results) -> None:
        """Take the series that there are before the first live bar."""
        for series in latest.rows["series"].tolist():
            key = latest.keys[series]
            self._unused.setdefault(key.interval, {})[_bare(key.symbol)] = key

    def note(self, results: Results, live: bool) -> None:
        keys, rows = results.keys, results.rows
        if len(keys) > self._series_seen:
            new, self._series_seen = keys[self._series_seen :], len(keys)
            self._had_live = np.pad(self._had_live, (0, self._series_seen - len(self._had_live)))
            for key in (k for k in new if self._options.of(k.symbol).params.overlooks(k)):
                self._tell("params", key, "the params file does not list it, so it learns its own")
        if (overlap := rows["flags"] & OVERLAP).any():
            for series, time, *_ in rows[overlap != 0][-1000:].tolist():
                self._note_overlap(keys[series], time)
        if live and self._unused and not self._had_live[rows["series"]].all():
            first = rows[~self._had_live[rows["series"]]]
            self._had_live[first["series"]] = True
            self._match_cold_series({keys[row["series"]]: row["seq"] for row in first[::-1]})

    def restamped(self, bar: Bar, held_time: int) -> None:
        """A bar has corrected one that has another time."""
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

    def _match_cold_series(self, first_seqs: dict[SeriesKey, int]) -> None:
        for key in first_seqs:
            unused = self._unused.get(key.interval, {})
            if unused.get(_bare(key.symbol)) == key:
                del unused[_bare(key.symbol)]
        for key, seq in first_seqs.items():
            unused, bare = self._unused.get(key.interval, {}), _bare(key.symbol)
            if seq > _COLD_BARS or not unused:
                continue
            near = [bare] if bare in unused else []
            if not near and self._searches < _MOST_SEARCHES:
                self._searches += 1
                alike = [name for name in unused if name[:2] == bare[:2]]
                near = difflib.get_close_matches(bare, alike, n=1, cutoff=0.8)
            if near:
                other = unused[near[0]].symbol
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
    """Without a venue's prefix, punctuation or case."""
    return re.sub(r"[\W_]", "", symbol.rpartition(":")[2]).casefold()
