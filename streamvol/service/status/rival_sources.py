"""Noticing two sources that send one series from different markets."""

import logging
import math
from dataclasses import dataclass, field

from streamvol.bus.links.link import Delivery, SeriesTest
from streamvol.data.bars import Bar, SeriesKey
from streamvol.service.settings.resolved import ResolvedSettings

log = logging.getLogger("streamvol")

_BARS_KEPT = 4
_VERSIONS_KEPT = 4
_ROUNDING = 1e-6
_IN_A_ROW = 3  # Twin feeds differ on a bar now and then, when one has a revision first.
_MOST_LINES = 20


@dataclass(slots=True)
class _Series:
    # For each recent time: the source that sent it first, and the closes that it has given.
    recent: dict[int, tuple[str, tuple[float, ...]]] = field(default_factory=dict)
    disagreed: tuple[int, ...] = ()  # The times of the bars since they last agreed.


class RivalSources:
    def __init__(self, most_series: int) -> None:
        self._most_series = most_series
        self._series: dict[SeriesKey, _Series] = {}
        self.found: set[SeriesKey] = set()

    def apply(self, resolved: ResolvedSettings) -> None:
        self._most_series = resolved.settings.limits.series

    def note(self, delivery: Delivery) -> None:
        for bar in delivery.bars:
            if isinstance(bar, Bar) and bar.key not in self.found:
                self._compare(delivery.source, bar)

    def forget(self, is_gone: SeriesTest) -> None:
        for key in list(filter(is_gone, self._series)):
            del self._series[key]
            self.found.discard(key)

    def _compare(self, source: str, bar: Bar) -> None:
        if (series := self._series.get(bar.key)) is None:
            if len(self._series) >= self._most_series:
                return
            series = self._series[bar.key] = _Series()
        first, closes = series.recent.get(bar.time, (source, ()))
        if first == source:
            series.recent[bar.time] = source, (bar.close, *closes)[:_VERSIONS_KEPT]
            if len(series.recent) > _BARS_KEPT:
                del series.recent[min(series.recent)]
        elif any(math.isclose(bar.close, close, rel_tol=_ROUNDING) for close in closes):
            series.disagreed = ()
        elif bar.time not in series.disagreed:
            series.disagreed += (bar.time,)
            if len(series.disagreed) == _IN_A_ROW:
                self._warn(bar, first, source, closes[0])

    def _warn(self, bar: Bar, first: str, second: str, close: float) -> None:
        self.found.add(bar.key)
        log.log(
            logging.WARNING if len(self.found) <= _MOST_LINES else logging.INFO,
            "sources %s and %s both send %s %s and disagree on its closes (%.10g against %.10g), "
            "so they correct each other and its volatility is too high; give each a symbol_prefix",
            *(first, second, *bar.key, close, bar.close),
        )
