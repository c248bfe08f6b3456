"""Telling a repeat from news, in memory that does not grow with time."""

from collections import OrderedDict
from datetime import datetime

from streamvol.data.message import Result

MOST_SERIES = 500_000


class Repeats:
    """A series' results are published in order, so its newest one says all that is needed."""

    def __init__(self, most_series: int = MOST_SERIES) -> None:
        self._most_series = most_series
        self._newest: OrderedDict[tuple[str, str], tuple[datetime, int]] = OrderedDict()

    def forget(self, series: tuple[str, str]) -> None:
        self._newest.pop(series, None)

    def is_news(self, result: Result) -> bool:
        series, place = (result.symbol, result.interval), (result.time, result.revision)
        newest = self._newest.get(series)
        if newest is not None and place <= newest:
            return False
        self._newest[series] = place
        self._newest.move_to_end(series)
        if len(self._newest) > self._most_series:
            self._newest.popitem(last=False)
        return True
