"""Marking where trades may have been missed, since a websocket replays nothing."""

from streamvol.bus.decoding.candles import MAX_SERIES
from streamvol.bus.links.link import Delivery, SeriesTest
from streamvol.data.bars import EARLIEST_TIME, SeriesKey
from streamvol.data.intervals import DAY, SECOND
from streamvol.data.trades import Trade


class OutageMarker:
    def __init__(self) -> None:
        self._start = 0
        self._is_shadowed = False  # Whether another connection covers the time until ours.
        self._unbroken: set[SeriesKey] = set()  # Marked since this connection began.
        # A symbol that stays quiet for a whole connection keeps the earlier time.
        self._missed_since: dict[SeriesKey, int] = {}

    def connected(self, heard_until: float) -> None:
        """`heard_until` is the Unix time up to which nothing was missed, or that of the start."""
        if self._is_shadowed:
            self._is_shadowed = False
        else:
            self.interrupted(heard_until)

    def interrupted(self, heard_until: float) -> None:
        since = round(heard_until * SECOND)
        self._start = self._start or since
        self._missed_since |= dict.fromkeys(self._unbroken, since)
        self._unbroken.clear()

    def shadow(self, earlier: OutageMarker, stays: SeriesTest) -> None:
        """Go on from another connection, which stays open until ours is subscribed."""
        self._start, self._is_shadowed = earlier._start, True
        self._unbroken.update(filter(stays, earlier._unbroken))
        self._missed_since |= {k: since for k, since in earlier._missed_since.items() if stays(k)}

    def forget(self, is_gone: SeriesTest) -> None:
        self._unbroken -= {key for key in self._unbroken if is_gone(key)}
        for key in list(filter(is_gone, self._missed_since)):
            del self._missed_since[key]

    def mark(self, delivery: Delivery) -> None:
        trades, unbroken = delivery.bars, self._unbroken
        for place, each in enumerate(trades):
            if each.key in unbroken or not isinstance(each, Trade):
                continue
            since = self._missed_since.get(each.key)
            # A first trade may open a snapshot, which begins anywhere. Older ones are a replay.
            if each.time >= (self._start - DAY if since is None else since):
                since = EARLIEST_TIME if since is None else since
                trades[place] = each._replace(missed_since=float(since))
                self._missed_since.pop(each.key, None)
                if len(unbroken) + len(self._missed_since) < MAX_SERIES:
                    unbroken.add(each.key)
