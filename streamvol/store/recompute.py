"""Computing series again: read their final bars, lay changes over them, and replay.

It serves a rebuild at the start, new `[[series]]` tables, and bars that are older than a series'
revision window. Beside a live engine, `compute` stops short of each series' window, since live bars
may still change that. `finish` then takes the windows as they have become. Both take a portion of
the series at a time, and the others wait on disk.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import batched
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamvol.books.live import DEPTH
from streamvol.common.errors import InputError
from streamvol.common.text import counted
from streamvol.data.bars import (
    EARLIEST_TIME,
    LATEST_TIME,
    Bars,
    Records,
    SeriesKey,
    by_series,
    is_usable,
)
from streamvol.data.intervals import interval_length
from streamvol.data.results import (
    FLAG_BITS,
    IGNORED,
    RESULT,
    WARMING,
    Results,
    as_rows,
    joined_rows,
    last_versions,
)
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.session_hours import left_out
from streamvol.engine.checkpoint import SavedSeries
from streamvol.engine.engine import Engine, Span
from streamvol.engine.overlay import changes_to, overlaid
from streamvol.engine.policy import Policy
from streamvol.engine.series_state import SeriesState
from streamvol.model.models import Floats
from streamvol.store.archive import PendingFiles
from streamvol.store.buffers import LatestResults
from streamvol.store.spool import Shelf, Spool, in_portions

_GROUP_ROWS = 1_000_000  # In memory at once, unless one series has more.
_PORTION_ROWS, _PORTION_SERIES = 100_000, 1_000  # The same beside a live engine.
_REPLAY_ROWS = 65_536  # Between two looks at whether to stop, and in one archive file.
_REPLAY_DEPTH = 4_096  # Of one series in a replay, so that several threads have a series each.

_OTHER_PROCESSORS = 1e-9  # Their last bits differ, which is no reason to revise in an upgrade.

_NEVER = LATEST_TIME + 1
_GIVEN = -1  # As a row's seq: it is not a stored one.
_NO_ROWS = np.zeros(0, RESULT)

type _Windows = dict[SeriesKey, tuple[Records, Records]]  # Held rows, and changes.


class Request(NamedTuple):
    stored: Iterable[Results]  # Runs of the series' rows, from the newest back.
    spans: Mapping[SeriesKey, Span]  # Each of these series must have all its bars.
    given: Iterable[Bars] = ()  # A series that is given bars which change nothing is left alone.
    policy: Policy = Policy.HISTORY
    starts: Mapping[SeriesKey, SeriesState] = {}  # These go on from a checkpoint.
    # Books read the last results of these, which must then be those of the settings in force.
    restated: Collection[SeriesKey] = ()


class LatestChanges(NamedTuple):
    revised: Results  # Latest results that have been given their next revision.
    announced: list[SeriesKey]
    gone_back: list[
        SeriesKey
    ]  # Their last published bar no longer counts, being outside the hours.


class _Portion(NamedTuple):
    """Some series, as computed up to their revision windows."""

    keys: Sequence[SeriesKey]  # By slot.
    saved: SavedSeries
    latest: tuple[Records, Floats]
    windows: _Windows


class Recomputation:
    """`compute` may run on any thread. The rest is for the thread that has the live engine.

    If it `is_beside` a live engine, the one that it is given is only a pattern for each portion's.
    Otherwise that one takes all the series, and there is nothing to `finish`.
    """

    engine: Engine
    latest: LatestResults  # By that engine's slots.

    def __init__(
        self,
        engine: Engine,
        request: Request,
        files: PendingFiles,
        scratch: Path | None,
        is_beside: bool = False,
    ) -> None:
        self._work_in(engine)
        self.files, self._request, self._scratch = files, request, scratch
        self._shelf = Shelf[_Portion](scratch) if is_beside else None
        self.keys: list[SeriesKey] = []  # The series that are being computed again.
        self.added, self.replaced = Counter[SeriesKey](), Counter[SeriesKey]()
        self.lacking: dict[SeriesKey, int] = {}  # Left alone for want of bars, with their changes.
        self.fewer_parts = Counter[SeriesKey]()  # Built bars that saw less than those held.
        self.resumed: list[SeriesKey] = []
        self._revised_since: dict[SeriesKey, int] = {}
        self._is_cancelled = False

    def cancel(self) -> None:
        self._is_cancelled = True
        self.files.discard()

    def compute(self) -> None:
        try:
            with closing(Spool(RESULT, self._scratch)) as spool:
                self._read(spool)
                keys = spool.keys
                limits = (_PORTION_ROWS, _PORTION_SERIES) if self._shelf else (_GROUP_ROWS,)
                for rows in spool.groups(*limits) if not self._is_cancelled else ():
                    self._compute_up_to_windows(by_series(keys, rows))
                    if self._is_cancelled:
                        break
            for key in self._request.spans.keys() - set(keys):
                self.lacking[key] = 0
        finally:
            if self._is_cancelled:  # A file may have been begun since `cancel` looked.
                self.files.discard()

    def finish(
        self, live: Engine, backlog: Mapping[SeriesKey, Records], newcomers: Iterable[SeriesKey]
    ) -> list[Results]:
        """Replay the windows, with the rows stored meanwhile, and let the live engine adopt them.

        Return the revised results. From then on `engine` is the live one.
        """
        revised, latest = [], LatestResults(live.keys, live.options.layout)
        for windows in self._portions(list(newcomers)):
            rows_of = {
                key: self._as_now(key, *window, live, backlog.get(key, _NO_ROWS))
                for key, window in windows.items()
            }
            revised += [each.under(live.keys, live.slots) for each in self._replay(rows_of)]
            latest.update(self.latest.view().under(live.keys, live.slots))
            live.adopt(self.engine, list(windows))
        self.engine, self.latest = live, latest
        return revised

    def revise_changed(self, published: Iterable[Results]) -> LatestChanges:
        """Give the next revision to each latest result that differs from the last one stored.

        `published` has those, or runs that end with them, from the newest back.
        """
        latest, engine = self.latest.view(), self.engine
        waiting = {engine.keys[slot]: at for at, slot in enumerate(latest.rows["series"].tolist())}
        changed, announced = [], set(self._revised_since) & waiting.keys()
        emptied, gone_back = set(self.keys) - waiting.keys(), []
        for run in published:
            last = run.last_of_each()
            for place, series in enumerate(last.rows["series"].tolist()):
                if (key := last.keys[series]) in emptied:
                    emptied.remove(key)
                    gone_back.append(key)
                if (at := waiting.pop(key, None)) is None:
                    continue
                if key not in announced and not _is_same(last, place, latest, at):
                    engine.revise_latest(key)
                    changed.append(at)
                    announced.add(key)
                if latest.rows["time"][at] < last.rows["time"][place]:
                    gone_back.append(key)
            if not (waiting or emptied):
                break
        revised = latest[np.array(changed, np.int64)]
        revised.rows["revision"] += 1
        self.latest.update(revised)
        return LatestChanges(revised, sorted(announced), sorted(gone_back))

    def _work_in(self, engine: Engine) -> None:
        self.engine, self.latest = engine, LatestResults(engine.keys, engine.options.layout)

    def _begin_portion(self, keys: Sequence[SeriesKey] = ()) -> None:
        self._work_in(Engine(self.engine.options, threads=1, revise_bars=self.engine.revise_bars))
        self.engine.set_slots(keys, removed=())

    def _compute_up_to_windows(self, series: Iterable[tuple[SeriesKey, Records]]) -> None:
        windows: _Windows = {}
        settled = {key: self._settled(key, rows, windows) for key, rows in series}
        self.keys += windows
        for revised in self._replay(settled):
            self.files.add(revised)
        if self._shelf:
            keys, latest = self.engine.keys, self.latest.view()
            saved = self.engine.save(np.arange(len(keys)))
            self._shelf.add(_Portion(keys, saved, (latest.rows, latest.values), windows))
            self._begin_portion()

    def _portions(self, newcomers: Sequence[SeriesKey]) -> Iterator[_Windows]:
        """Bring each portion back into an engine in turn, and yield its windows."""
        for keys, saved, latest, windows in self._shelf or ():
            self._begin_portion(keys)
            if keys:
                self.engine.load(saved)
            self.latest.update(Results(keys, self.engine.options.layout, *latest))
            yield windows
        self.keys += newcomers
        for some in batched(newcomers, _PORTION_SERIES, strict=False):
            self._begin_portion()
            yield dict.fromkeys(some, (_NO_ROWS, _NO_ROWS))

    def _as_now(
        self, key: SeriesKey, held: Records, changes: Records, live: Engine, backlog: Records
    ) -> Records:
        """Give the rows of a series' window, with those stored meanwhile and with its changes."""
        held = joined_rows([held, backlog])
        window = live.export(key).later  # It knows each bar's source, and the archive does not.
        held = last_versions(joined_rows([held, window[np.isin(window["time"], held["time"])]]))
        return self._overlaid(key, held, self._changes(key, held, changes)[0])

    def _read(self, spool: Spool) -> None:
        """Spool the given bars, and then every version of the stored ones, from the newest back."""
        stored, spans, given, _, starts, _ = self._request
        for bars in given:
            rows = as_rows(bars.of_series(spans).rows)
            rows["seq"] = _GIVEN
            spool.add(bars.keys, rows)
        needed_from = {
            key: each.since for key, each in starts.items() if not each.needs_earlier_bars
        }
        for results in stored:
            if self._is_cancelled:
                return
            keys, rows = results.keys, results.rows[::-1]
            if needed_from:
                since = np.array([needed_from.get(key, EARLIEST_TIME) for key in keys], np.int64)
                rows = rows[rows["time"] >= since[rows["series"]]]
            spool.add(keys, rows)
        if starts:
            later = joined_rows([each.later for each in starts.values()]).copy()
            lengths = [len(each.later) for each in starts.values()]
            later["series"] = np.repeat(np.arange(len(starts)), lengths)
            spool.add(list(starts), later)

    def _settled(self, key: SeriesKey, rows: Records, windows: _Windows) -> Records:
        """Decide what becomes of one series. Add its window, and return the rows before that."""
        is_given = rows["seq"] == _GIVEN
        given, versions = rows[is_given], rows[np.count_nonzero(is_given) :][::-1]
        held, given = last_versions(versions), last_versions(given)
        self._check_closes(key, held)
        changes, verdicts = self._changes(key, held, given)
        self.fewer_parts += {key: int((verdicts == Verdict.FEWER_PARTS).sum())}
        if len(given) and not len(changes):
            return _NO_ROWS
        span, start = self._request.spans.get(key), self._request.starts.get(key)
        is_whole = not span or (len(held) >= span.bars and held["time"][0] <= span.first_time)
        if start and not (start.needs_earlier_bars and is_whole):
            is_earlier = held["time"] < start.since
            self.engine.restore(key, start, held[is_earlier])
            self.resumed.append(key)
            held = held[~is_earlier]
        elif span and not is_whole and not self._brings_the_rest(key, span, held, given):
            self.lacking[key] = len(changes)
            return _NO_ROWS
        elif key in self._request.restated and len(held):
            self._revise_from(key, int(held["time"][-DEPTH:][0]))
        if len(versions) > len(held):
            self.engine.remember_versions(key, held, versions)
            if not start:
                self._bring_back(key, held, versions)
        times = held["time"], changes["time"]
        cut, changes_cut = (
            each.searchsorted(span.settled_time if span else _NEVER) for each in times
        )
        windows[key] = held[cut:].copy(), changes[changes_cut:].copy()
        return self._overlaid(key, held[:cut], changes[:changes_cut])

    def _changes(self, key: SeriesKey, held: Records, given: Records) -> tuple[Records, Verdicts]:
        if not len(given):
            return given, np.zeros(0, np.int8)
        options = self.engine.options.of(key.symbol)
        return changes_to(held, given, key.interval, options, self._request.policy)

    def _check_closes(self, key: SeriesKey, held: Records) -> None:
        """Refuse settings under which a replay would drop bars that are held."""
        is_absolute = self.engine.options.of(key.symbol).is_absolute
        if len(lost := held[~is_usable(held["close"], is_absolute)]):
            raise InputError(
                f"{key.symbol} {key.interval} has {counted(len(lost), 'bar')} that these settings "
                f"would lose, such as a close of {lost['close'][-1]:g}. Keep its changes = "
                f'"{"log" if is_absolute else "absolute"}", or remove the series first'
            )

    def _bring_back(self, key: SeriesKey, held: Records, versions: Records) -> None:
        """Store again from the first bar that counts now, and that a rewind once passed over.

        That is one outside the regular hours, whose row a reader takes for revised away.
        """
        times = versions["time"]
        later = np.minimum.accumulate(np.append(times, _NEVER)[::-1])[::-1][1:]
        hidden = held[~np.isin(held["time"], times[times < later])]
        hidden["series"] = 0
        if len(hidden := hidden[~left_out([key], hidden, self.engine.options)]):
            self._revise_from(key, int(hidden["time"][0]))

    def _revise_from(self, key: SeriesKey, time: int) -> None:
        self._revised_since[key] = min(time, self._revised_since.get(key, _NEVER))

    def _brings_the_rest(self, key: SeriesKey, span: Span, held: Records, given: Records) -> bool:
        """Say whether bars that win reach over all that the archive no longer holds."""
        if self._request.policy != Policy.REPLACE or not len(given):
            return False
        slack = interval_length(key.interval)  # Sources stamp one bar in different ways.
        kept_from = held["time"][0] if len(held) else LATEST_TIME
        first, last = given["time"][[0, -1]]
        reaches = first < span.first_time + slack and last > kept_from - slack
        return bool(reaches and kept_from <= span.settled_time)

    def _overlaid(self, key: SeriesKey, held: Records, changes: Records) -> Records:
        if len(changes):
            replaced = np.count_nonzero(np.isin(changes["time"], held["time"]))
            self.added[key] += len(changes) - int(replaced)
            self.replaced[key] += int(replaced)
            self._revise_from(key, int(changes["time"][0]))
        if key not in self._revised_since:
            return held
        rows = overlaid(held, changes, self._revised_since[key])
        self.engine.remember_versions(key, rows, held)
        return rows

    def _replay(self, rows_of: Mapping[SeriesKey, Records]) -> Iterator[Results]:
        """Replay each series' rows, and yield the results that are revised."""
        keys, engine = list(rows_of), self.engine
        every = joined_rows([_NO_ROWS, *rows_of.values()])
        every["series"] = np.repeat(np.arange(len(keys)), list(map(len, rows_of.values())))
        since = self._since(keys)
        every = joined_rows(list(in_portions(every, _REPLAY_DEPTH)))
        for start in range(0, len(every), _REPLAY_ROWS):
            if self._is_cancelled:
                return
            rows = every[start : start + _REPLAY_ROWS]
            results = engine.replay(keys, rows, rows["time"] >= since[rows["series"]])
            self.latest.update(results)
            if self._revised_since:
                slots = results.rows["series"]
                if revised := results[results.rows["time"] >= self._since(engine.keys)[slots]]:
                    yield revised

    def _since(self, keys: Iterable[SeriesKey]) -> Records:
        return np.array([self._revised_since.get(key, _NEVER) for key in keys], np.int64)


def _is_same(stored: Results, place: int, made: Results, at: int) -> bool:
    """Compare two results. One that only gains what its release lacked is still the same."""
    old, new, layout = stored.rows[place], made.rows[at], stored.layout
    names, bits = ["time", "seq", "revision"], FLAG_BITS | WARMING
    if layout.is_legacy:
        bits &= ~IGNORED
    else:
        names += "end", "tests", "breaches"
    values = stored.values[place]
    rounding = _OTHER_PROCESSORS if layout.is_legacy else 0.0
    return (
        (layout.horizons, layout.levels) == (made.layout.horizons, made.layout.levels)
        and all(old[name] == new[name] for name in names)
        and not (old["flags"] ^ new["flags"]) & bits
        and np.allclose(values, made.values[at, : len(values)], rounding, 0.0, equal_nan=True)
    )
