"""The sinks that are running, each with its outbox."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, NamedTuple, Protocol

from streamvol.bus.connect import PreparedLink, PreparedSinks, open_sinks
from streamvol.bus.links.link import Outgoing, Retainer
from streamvol.bus.settings.tables import SinkSettings
from streamvol.service.flow.writer import Writer
from streamvol.service.process.tasks import Tasks
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.outbox import Outbox

log = logging.getLogger("streamvol")

_DRAIN_SECONDS = 15.0
_POLL_SECONDS = 0.01
_RECALL_POLL_SECONDS = 0.1
_RECALLED_A_TURN = 1000  # Of the event loop.


class Latencies(Protocol):
    def latency_observer(self, to: str) -> Callable[[float], None]: ...

    def drop_latency(self, to: str) -> None: ...


class _RunningSink(NamedTuple):
    prepared: PreparedLink[SinkSettings]
    outbox: Outbox
    tasks: list[asyncio.Task[Any]]  # Empty unless it is running.


class RunningSinks:
    """It keeps the fanout's list of outboxes up to date, in place."""

    def __init__(
        self,
        tasks: Tasks,
        identity: str | None,
        writer: Writer,
        fanout: Fanout,
        latencies: Latencies,
    ) -> None:
        self._tasks, self._identity = tasks, identity
        self._writer, self._fanout, self._latencies = writer, fanout, latencies
        self._running: dict[str, _RunningSink] = {}

    def open(self, prepared: PreparedSinks) -> None:
        self._running = self._enrolled(prepared, self._writer.store.cursors())
        self._fanout.outboxes[:] = [each.outbox for each in self._running.values()]

    def start(self) -> list[Outbox]:
        """Start those that are not yet running, and return their outboxes."""
        idle = {name: each for name, each in self._running.items() if not each.tasks}
        for name, (_, outbox, tasks) in idle.items():
            tasks.append(self._tasks.start(f"the outbox of {name}", outbox.run()))
            tasks.append(self._tasks.start(name, outbox.sink.run()))
        return [each.outbox for each in idle.values()]

    def hand_over_latest(self, outboxes: Iterable[Outbox]) -> None:
        """Give them each latest result as of now, once they have published all before it."""
        position = self._writer.store.position
        tables: list[dict[Any, bytes]] = [
            self._fanout.latest.payloads,
            self._fanout.latest_books.payloads,
        ]
        as_of_now = [(latest, latest.copy()) for latest in tables]

        async def hand_over(outbox: Outbox, sink: Retainer) -> None:
            while outbox.cursor < position and outbox in self._fanout.outboxes:
                await asyncio.sleep(_RECALL_POLL_SECONDS)
            for latest, then in as_of_now:
                # For one that has moved on or gone since, the outbox has the news.
                same = (each for each in then.items() if latest.get(each[0]) is each[1])
                while some := list(islice(same, _RECALLED_A_TURN)):
                    sink.recall([Outgoing(key, 0, 0, payload) for key, payload in some])
                    await asyncio.sleep(0)

        for outbox in outboxes:
            if isinstance(outbox.sink, Retainer):
                handing = hand_over(outbox, outbox.sink)
                self._tasks.start("recalling retained results", handing, may_end=True)

    async def change(self, prepared: PreparedSinks, saving: asyncio.Lock) -> None:
        """Run these instead. Whoever else saves cursors holds `saving`, or would drop new ones."""
        old, writer = self._running, self._writer
        kept = [name for name in old if name in prepared and _is_alike(old[name], prepared[name])]
        for name in kept:
            old[name].prepared.endpoint.renew(prepared[name].endpoint)
        if len(kept) == len(old) == len(prepared):
            return
        await self._drain([each for name, each in old.items() if name not in prepared])
        for leaving in (each for name, each in old.items() if name not in kept):
            while leaving.tasks:
                await self._tasks.cancel(leaving.tasks.pop(0))
            for name in kept:
                if isinstance(sink := old[name].outbox.sink, Retainer):
                    sink.outlive(leaving.outbox.sink)
        async with saving, writer.turn:
            cursors = {name: each.outbox.cursor for name, each in old.items()}
            self._running = await writer.persist(lambda _: self._enrolled(prepared, cursors))
            self._fanout.outboxes[:] = [each.outbox for each in self._running.values()]
            self.hand_over_latest(self.start())
        for name in (name for name in {**old, **prepared} if name not in kept):
            change = "added" if name not in old else "changed" if name in prepared else "removed"
            log.info("sink %s is %s", name, change)
            if name not in prepared and name != "stream":  # That label is also /stream's.
                self._latencies.drop_latency(name)

    async def drain(self) -> None:
        await self._drain(list(self._running.values()))
        fate = "wait for the next start" if self._identity else "are lost without --state"
        for name, each in self._running.items():
            if each.outbox.backlog:
                log.warning("%d results for %s %s", each.outbox.backlog, name, fate)

    async def _drain(self, sinks: list[_RunningSink]) -> None:
        """Give those that are up a while to confirm the results that there are now."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        for each, due in [(s, s.outbox.published + s.outbox.backlog) for s in sinks if s.tasks]:
            while (
                each.outbox.published < due
                and each.outbox.sink.link.state == "up"
                and time.monotonic() < deadline
            ):
                await asyncio.sleep(_POLL_SECONDS)

    def _enrolled(
        self, prepared: PreparedSinks, cursors: dict[str, int]
    ) -> dict[str, _RunningSink]:
        """Give those running, and the rest with the cursors that a restart would give them."""
        store = self._writer.store
        store.save_progress(cursors, ())
        cursors = store.enrol(list(prepared))
        sinks = {name: each for name, each in self._running.items() if each.tasks}
        missing = {name: each for name, each in prepared.items() if name not in sinks}
        for name, sink in zip(missing, open_sinks(missing, self._identity), strict=True):
            observe = self._latencies.latency_observer(name)
            outbox = Outbox(sink, cursors[name], self._writer, observe)
            sinks[name] = _RunningSink(prepared[name], outbox, [])
        return {name: sinks[name] for name in prepared}


def _is_alike(running: _RunningSink, fresh: PreparedLink[SinkSettings]) -> bool:
    old = running.prepared
    same_server = old.endpoint.address.origin == fresh.endpoint.address.origin
    return same_server and old.resolved == fresh.resolved
