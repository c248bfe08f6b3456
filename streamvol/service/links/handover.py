"""Replacing sources whose servers keep nothing: the old and the new overlap, and no bar is lost."""

import asyncio
from collections import Counter, deque

from streamvol.bus.links.link import Deliver, Delivery
from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.trades import BarOrTrade, Trade

_MOST_HELD = 200_000  # Bars.


class Handover:
    """Holds what the new sources send until the old have ended, and drops what both sent."""

    def __init__(self, deliver: Deliver) -> None:
        self._deliver = deliver
        self._held: deque[Delivery] = deque()
        self._bars_held = 0
        self._is_holding = True
        self._released = asyncio.Event()
        self._from_old: Counter[str] = Counter()
        self._latest = EARLIEST_TIME

    @property
    def is_full(self) -> bool:
        return self._bars_held + len(self._from_old) > _MOST_HELD

    async def from_old(self, deliver: Deliver, delivery: Delivery) -> None:
        bars = delivery.bars
        await deliver(delivery)
        self._from_old.update(map(_as_text, bars))
        self._latest = max([self._latest, *(bar.time for bar in bars)])

    async def from_new(self, delivery: Delivery) -> None:
        if self._is_holding:
            self._held.append(delivery)
            self._bars_held += len(delivery.bars) or 1
        else:
            await self._released.wait()
            await self._pass_on(delivery)

    def put_first(self, delivery: Delivery) -> None:
        self._held.appendleft(delivery)

    async def release(self) -> None:
        self._is_holding = False
        while self._held:
            await self._pass_on(self._held.popleft())
        self._released.set()

    def stop_comparing(self) -> None:
        self._from_old.clear()

    async def _pass_on(self, delivery: Delivery) -> None:
        if self._from_old:
            delivery.bars = [bar for bar in delivery.bars if not self._is_repeat(bar)]
        await self._deliver(delivery)

    def _is_repeat(self, bar: BarOrTrade) -> bool:
        if bar.time > self._latest:
            return False
        text = _as_text(bar)
        if not self._from_old[text]:
            return False
        self._from_old[text] -= 1
        return True


def _as_text(bar: BarOrTrade) -> str:
    """Give text, in which NaN equals NaN. A trade's mark of an outage differs by connection."""
    return repr(bar._replace(missed_since=0) if isinstance(bar, Trade) else bar)
