"""Marking where trades may have been missed, since a websocket replays nothing."""

from streamvol.bus.decoding.candles import MAX_SERIES
from streamvol.bus.links.link import Delivery
from streamvol.engine.bars import EARLIEST_TIME, SeriesKey
from streamvol.engine.building.trades import after_outage
from streamvol.engine.intervals import DAY, SECOND


class OutageMarker:
    def __init__(self) -> None:
        self._start = 0
        self._unbroken: set[SeriesKey] = set()  # Marked since this connection began.
        # A symbol that stays quiet for a whole connection keeps the earlier time.
        self._missed_since: dict[SeriesKey, int] = {}

    def connected(self, heard_until: float) -> None:
        """`heard_until` is the Unix time up to which nothing was missed, or that of the start."""
        since = round(heard_until * SECOND)
        self._start = self._start or since
        self._missed_since |= dict.fromkeys(self._unbroken, since)
        self._unbroken.clear()

    def mark(self, delivery: Delivery) -> None:
        trades, unbroken = delivery.bars, self._unbroken
        for place, each in enumerate(trades):
            if each[0] in unbroken:
                continue
            since = self._missed_since.get(each.key)
            # A first trade may open a snapshot, which begins anywhere. Older ones are a replay.
            if each.time >= (self._start - DAY if since is None else since):
                trades[place] = after_outage(each, EARLIEST_TIME if since is None else since)
                self._missed_since.pop(each.key, None)
                if len(unbroken) + len(self._missed_since) < MAX_SERIES:
                    unbroken.add(each.key)
