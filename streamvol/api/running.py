"""The one series of an `Estimator`: its engine, its recent bars, and its interval if unknown."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import RejectedError
from streamvol.data.bars import PRICE_FIELDS, Bar, Bars, Records, SeriesKey, is_usable
from streamvol.data.intervals import DAY, SECOND, interval_length, interval_name
from streamvol.data.results import RESULT, Results, joined
from streamvol.data.verdicts import refusals
from streamvol.engine.engine import Engine, Outcome
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.files.series.spacing import read_spacing

KEPT_BARS = 5_000  # For another release to learn from.


class EarlyBar(NamedTuple):
    """A bar whose interval may yet change, and with it the meaning of its time."""

    moment: int  # Its time as an intraday bar,
    day: int  # and as a longer one, for which a local midnight stands for its date.
    prices: tuple[float, ...]  # The rest of a `Bar`.


class RunningSeries:
    """`early` holds the bars so far while the interval is still a guess, and is None after."""

    def __init__(self, key: SeriesKey, options: Options, early: list[EarlyBar] | None) -> None:
        self.options, self.early = options, early
        self._taken = 0  # Bars, those of a start again under another interval aside.
        self.start(key)

    def start(self, key: SeriesKey) -> None:
        self.key, self.engine = key, Engine(self.options, threads=1)
        self.latest: Results | None = None
        self._kept = bytearray()  # Rows of `RESULT`. It drops the oldest without copying the rest.

    def kept(self) -> Records:
        """Give the last bars, as last corrected."""
        return np.frombuffer(bytes(self._kept), RESULT)

    def keep(self, rows: Records, latest: Results) -> None:
        if rows[0]["revision"] and self._kept:
            del self._kept[-RESULT.itemsize :]
        self._keep_bytes(rows[-KEPT_BARS:].tobytes(), latest)

    def _keep_bytes(self, rows: bytes, latest: Results) -> None:
        self._kept += rows
        del self._kept[: -KEPT_BARS * RESULT.itemsize]
        self.latest = latest

    @contextmanager
    def unless_refused(self) -> Iterator[None]:
        """Take back a change of the name or the interval, if no bar comes of it."""
        before, taken = vars(self).copy(), self._taken
        try:
            yield
        finally:
            if self._taken == taken:
                vars(self).update(before)

    def settle(self, interval: str) -> None:
        """Stop guessing."""
        self._use_interval(interval)
        self.early = None

    def take(self, bar: Bar) -> Results:
        """Take the next bar, or a correction of the latest. Raise `RejectedError` for another."""
        if (results := self.engine.append(bar.key, bar.packed())) is not None:
            self._taken += 1
            self._keep_bytes(results.rows.tobytes(), results)
            return results
        results, verdicts, _ = self._process(bars := Bars.of([bar]), Policy.LIVE)
        if not results:
            refusal = next(refusals(bars, verdicts))
            raise RejectedError(refusal.reason, refusal.detail)
        return results

    def take_early(self, bar: EarlyBar) -> Results:
        with self.unless_refused():
            self._follow_spacing([bar.moment])
            results = self.take(self._placed(bar))
            self._note_early([bar])
        return results

    def take_history(self, history: Bars) -> tuple[Bars, Outcome]:
        """Take bars in time order. As in a backfill, they do not correct each other."""
        if self.early:
            usable = is_usable(history.rows["close"], self.options.of(self.key.symbol).is_absolute)
            self._follow_spacing(history.rows["time"][usable].tolist())
        elif self.early is not None:
            self._use_interval(history.keys[0].interval)
        bars, latest = Bars([self.key], history.rows), self.engine.latest_time(self.key)
        old = 0 if latest is None else int(np.searchsorted(bars.rows["time"], latest, "right"))
        parts = self._process(bars[:old], Policy.LIVE), self._process(bars[old:], Policy.FINAL)
        results = joined([part.results for part in parts])
        if self.early is not None:
            first = results.rows[["time", *PRICE_FIELDS, "split"]][
                : self.options.window + 1
            ].tolist()
            self._note_early([EarlyBar(time, time, tuple(prices)) for time, *prices in first])
        return bars, Outcome(results, np.concatenate([part.verdicts for part in parts]))

    def _process(self, bars: Bars, policy: Policy) -> Outcome:
        outcome = self.engine.process(bars, policy)
        if len(results := outcome.results):
            self._taken += len(results)
            # A slice of a long batch would hold all of it in memory.
            self.keep(results.rows, results if len(results) == 1 else results[np.array([-1])])
        return outcome

    def _note_early(self, bars: list[EarlyBar]) -> None:
        if self.early is not None and self.latest:
            is_early = self.latest.rows["seq"][0] <= self.options.window
            self.early = [*self.early, *bars] if is_early else None

    def _placed(self, bar: EarlyBar) -> Bar:
        is_intraday = interval_length(self.key.interval) < DAY
        return Bar(self.key, bar.moment if is_intraday else bar.day, *bar.prices)

    def _follow_spacing(self, coming: Sequence[int]) -> None:
        """Start again under another interval, if the bars show one. No estimate is out yet."""
        if not self.early:
            return
        times = [*(bar.moment for bar in self.early), *coming]
        length = read_spacing(
            Counter((b - a) // SECOND for a, b in pairwise(times) if b > a)
        ).length
        if length:
            self._use_interval(interval_name(length))

    def _use_interval(self, interval: str) -> None:
        if interval != self.key.interval:
            self.start(self.key._replace(interval=interval))
            taken = self._taken
            for bar in self.early or ():
                self._process(Bars.of([self._placed(bar)]), Policy.LIVE)
            self._taken = taken
