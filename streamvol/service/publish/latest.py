"""The latest result of each series, and those who watch for the next."""

import asyncio
import time
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from operator import attrgetter

from streamvol.bus.links.link import Outgoing
from streamvol.data.bars import SeriesKey

MOST_BYTES_BEHIND = 32 * 2**20

_key_of, _payload_of = attrgetter("key"), attrgetter("payload")


class Watcher:
    """One client's unsent results. The bytes are shared with every other client."""

    def __init__(self, symbols: Collection[str] | None, latest: list[bytes]) -> None:
        self.symbols = symbols
        self.waiting = deque(latest)
        # It begins with the latest of each series, which is not falling behind.
        self._most = len(latest) + 1
        self.woken = asyncio.Event()
        self.too_slow = asyncio.Event()

    def push(self, payloads: list[bytes]) -> None:
        if not payloads:
            return
        if (len(self.waiting) - self._most) * len(payloads[0]) > MOST_BYTES_BEHIND:
            self.too_slow.set()
        else:
            self.waiting += payloads
            self.woken.set()


class LatestMessages:
    def __init__(self, most_labelled: int = 0) -> None:
        self.payloads: dict[SeriesKey, bytes] = {}
        # Those that have metrics of their own: the first seen, since each costs Prometheus memory.
        self.labelled: dict[SeriesKey, None] = {}
        self.most_labelled = most_labelled
        self.received: dict[SeriesKey, float] = {}  # Unix time at which the latest bar came live.
        self.watchers: set[Watcher] = set()

    def post(self, results: Sequence[Outgoing], live: bool) -> None:
        if not live:
            results = self._without_gone_back(results)
        keys, payloads = list(map(_key_of, results)), list(map(_payload_of, results))
        self.payloads.update(zip(keys, payloads, strict=True))
        if len(self.labelled) < min(self.most_labelled, len(self.payloads)):
            self._label(keys)
        if live:  # Only a series' latest result is published, so revision 0 is a new latest bar.
            new = [result.key for result in results if not result.revision]
            self.received.update(dict.fromkeys(new, time.time()))
        for watcher in self.watchers:
            wanted = watcher.symbols
            watcher.push(
                payloads
                if wanted is None
                else [result.payload for result in results if result.key.symbol in wanted]
            )

    def drop(self, keys: Iterable[SeriesKey]) -> None:
        for key in keys:
            for held in (self.payloads, self.received, self.labelled):
                held.pop(key, None)
        self.label_at_most(self.most_labelled)

    def label_at_most(self, count: int) -> None:
        """Set the limit. A free place goes to the series that has had a live bar most lately."""
        self.most_labelled = count
        while len(self.labelled) > count:
            self.labelled.popitem()
        if len(self.labelled) < min(count, len(self.payloads)):
            live = sorted(self.received, key=self.received.__getitem__, reverse=True)
            self._label(chain(live, self.payloads))

    def _without_gone_back(self, results: Sequence[Outgoing]) -> Sequence[Outgoing]:
        """Take the series that start again after an empty message, of which no watcher is told."""
        if not (gone_back := {result.key for result in results if not result.payload}):
            return results
        again = {r.key: r.payload for r in results if r.payload and r.key in gone_back}
        self.payloads.update(again)
        self.drop(gone_back - again.keys())
        return [result for result in results if result.key not in gone_back]

    def _label(self, candidates: Iterable[SeriesKey]) -> None:
        for key in candidates:
            if len(self.labelled) >= self.most_labelled:
                return
            self.labelled[key] = None

    def select(self, symbols: Collection[str] | None) -> list[bytes]:
        if symbols is None:
            return list(self.payloads.values())
        return [payload for key, payload in self.payloads.items() if key.symbol in symbols]

    def watch(self, symbols: Collection[str] | None) -> Watcher:
        watcher = Watcher(symbols, self.select(symbols))
        self.watchers.add(watcher)
        return watcher
