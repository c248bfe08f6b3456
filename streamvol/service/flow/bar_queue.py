"""The bounded queue between the sources and the engine."""

import asyncio
from collections import deque

from streamvol.bus.links.link import Delivery

CAPACITY = 20_000  # Bars. A message with none counts as one.
_GROUP = 2_000  # Bars in one commit, unless a single message holds more.


class BarQueue:
    def __init__(self) -> None:
        self._waiting: deque[Delivery] = deque()
        self._arrived, self._has_room = asyncio.Event(), asyncio.Event()
        self._turn = asyncio.Lock()  # First come, first served, or a flood would starve the rest.
        self.depth = 0
        self.closed = False

    async def put(self, delivery: Delivery) -> None:
        """Waits while the queue is full, and for ever once it is closed."""
        async with self._turn:
            while self.depth >= CAPACITY or self.closed:
                self._has_room.clear()
                await self._has_room.wait()
        self._waiting.append(delivery)
        self.depth += len(delivery.bars) or 1
        self._arrived.set()

    async def take(self) -> list[Delivery]:
        """The next group, in order of arrival. It is empty after a `nudge` with nothing waiting."""
        if not self._waiting:
            self._arrived.clear()
            await self._arrived.wait()
        group, floor = [], self.depth - _GROUP
        while self._waiting and self.depth > floor:
            group.append(self._waiting.popleft())
            self.depth -= len(group[-1].bars) or 1
        self._has_room.set()
        return group

    def nudge(self) -> None:
        self._arrived.set()

    def close(self) -> None:
        self.closed = True
        self.nudge()
