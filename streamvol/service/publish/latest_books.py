"""The latest result of each book, and those who watch for the next."""

from collections.abc import Collection, Iterable, Sequence

import msgspec

from streamvol.bus.links.link import Outgoing
from streamvol.data.book_message import BookKey, BookResult
from streamvol.service.publish.latest import Watcher


class LatestBooks:
    def __init__(self) -> None:
        self.payloads: dict[BookKey, bytes] = {}
        self.watchers: set[Watcher] = set()

    def results(self) -> list[BookResult]:
        """Decode the latest results. Any thread may call it."""
        payloads = list(self.payloads.values())
        return [msgspec.json.decode(each, type=BookResult) for each in payloads]

    def recall(self, key: BookKey, payload: bytes) -> None:
        """Take the last result of an earlier run, if there was one."""
        self.post([Outgoing(key, 0, 0, payload)])

    def post(self, results: Sequence[Outgoing[BookKey]]) -> None:
        for key, _, _, payload in results:
            if payload:
                self.payloads[key] = payload
            else:
                self.payloads.pop(key, None)
        for watcher in self.watchers:
            watcher.push(_chosen(((each.key, each.payload) for each in results), watcher.symbols))

    def select(self, names: Collection[str] | None) -> list[bytes]:
        return _chosen(self.payloads.items(), names)

    def watch(self, names: Collection[str] | None) -> Watcher:
        watcher = Watcher(names, self.select(names))
        self.watchers.add(watcher)
        return watcher


def _chosen(
    payloads: Iterable[tuple[BookKey, bytes]], names: Collection[str] | None
) -> list[bytes]:
    return [each for key, each in payloads if each and (names is None or key.book in names)]
