"""Marking where trades may have been missed, since a websocket replays nothing."""

from streamvol.bus.decoding.candles import MAX_SERIES
from streamvol.bus.links.link import Delivery
from streamvol.engine.bars import SeriesKey
from streamvol.engine.intervals import SECOND
from streamvol.engine.trades import after_outage


class OutageMarker:
    def __init__(self) -> None:
        self._start: int | None = None
        self._unbroken: set[SeriesKey] = set()  # Marked since this connection began.
        # A symbol that stays quiet for a whole connection keeps the earlier time.
        self._missed_since: dict[SeriesKey, int] = {}

    def connected(self, heard_until: float) -> None:
        """`heard_until` is the Unix time up to which nothing was missed, or that of the start."""
        since = round(heard_until * SECOND)
        self._start = since if self._start is None else self._start
        self._missed_since |= dict.fromkeys(self._unbroken, since)
        self._unbroken.clear()

    def mark(self, delivery: Delivery) -> None:
        trades, unbroken = delivery.bars, self._unbroken
        for place, each in enumerate(trades):
            if each[0] in unbroken:
                continue
            if each.time >= (since := self._missed_since.get(each.key, self._start or 0)):
                trades[place] = after_outage(each, since)
                self._missed_since.pop(each.key, None)
                if len(unbroken) + len(self._missed_since) < MAX_SERIES:
                    unbroken.add(each.key)
