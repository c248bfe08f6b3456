"""The sources that are running."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from streamvol.bus.connect import PreparedLink, PreparedSources, open_sources
from streamvol.bus.links.link import Deliver, Delivery, Link, Overlapper, Source
from streamvol.bus.links.memory import Memory
from streamvol.bus.settings.tables import SourceSettings
from streamvol.service.committed import Committed
from streamvol.service.links.handover import Handover
from streamvol.service.process.tasks import Tasks
from streamvol.service.status.rival_sources import RivalSources

log = logging.getLogger("streamvol")

_POLL_SECONDS = 0.02
_COMMIT_SECONDS = 15.0  # A full backlog holds bars up, and the next reload may be its cure.
_SUBSCRIBE_SECONDS = 30.0
_OVERLAP_SECONDS = 0.5  # For a feed that confirms no subscription, or before it acts on one.
_REPEAT_SECONDS = 60.0  # How far a new connection may lag behind the old one.


class _RunningSource:
    task: asyncio.Task[Any]

    def __init__(self, source: Source, prepared: PreparedLink[SourceSettings]) -> None:
        self.source, self.prepared = source, prepared
        self.route: Deliver
        self.is_retiring = self._has_had_last = False
        self.passed = 0
        self._received = 0.0

    async def deliver(self, delivery: Delivery) -> None:
        """Pass a delivery on. If retiring, stop at a message's end, before the decoder sees more.

        Only an acknowledgement shows the end at once. Without one, the next message does.
        """
        if self.is_retiring and delivery.received != self._received:
            if self._has_had_last:
                await asyncio.Event().wait()
            self._has_had_last = True
        self._received, self.passed = delivery.received, self.passed + 1
        await self.route(delivery)
        if self.is_retiring and delivery.acknowledge:
            await asyncio.Event().wait()


class RunningSources:
    def __init__(
        self, tasks: Tasks, identity: str | None, memory: Memory, rivals: RivalSources
    ) -> None:
        self._tasks, self._identity, self._memory, self._rivals = tasks, identity, memory, rivals
        self._running: dict[str, _RunningSource] = {}
        self._leaving: list[_RunningSource] = []
        self._may_have_rivals = False
        self._deliver: Deliver

    @property
    def links(self) -> list[tuple[Link, SourceSettings]]:
        """List the links with their settings. Any thread may ask."""
        running = list(self._running.values())
        return [(each.source.link, each.prepared.given) for each in running]

    @property
    def all(self) -> list[Source]:
        """List the sources, with those that a reload is replacing."""
        return [each.source for each in (*self._running.values(), *self._leaving)]

    def open(self, prepared: PreparedSources) -> list[_RunningSource]:
        """Add those that are missing, and connect nothing."""
        missing = {name: each for name, each in prepared.items() if name not in self._running}
        sources = open_sources(missing, self._identity, self._memory, self._running)
        opened = list(map(_RunningSource, sources, missing.values(), strict=True))
        known = self._running | dict(zip(missing, opened, strict=True))
        self._running = {name: known[name] for name in prepared}
        self._may_have_rivals = sum(not each.given.positions for each in prepared.values()) > 1
        return opened

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver
        for each in self._running.values():
            self._start(each, self._pass_on)

    async def stop(self) -> None:
        everyone = (*self._running.values(), *self._leaving)
        await self._tasks.cancel(*(each.task for each in everyone if hasattr(each, "task")))

    def on_commit(self, event: Committed) -> None:
        if event.is_gone:
            for source in self.all:
                source.forget(event.is_gone)
            self._rivals.forget(event.is_gone)

    async def change(
        self,
        prepared: PreparedSources,
        before_start: Callable[[], Awaitable[None]],
        has_new_books: bool = False,
    ) -> None:
        """Replace the sources. `before_start` sees the new `links`, before these connect.

        For new books, sources of positions subscribe again, to get what their brokers have kept.
        """
        staying = {
            name: each
            for name, each in prepared.items()
            if not (has_new_books and _has_kept_positions(each))
        }
        leaving = self._leaving = self._keep_alike(staying)
        overlapping = [each for each in leaving if isinstance(each.source, Overlapper)]
        # A broker keeps bars meanwhile, and allows one connection to a session.
        await self._retire([each for each in leaving if each not in overlapping])
        opened = self.open(prepared)
        _log_changes(leaving, opened)
        await before_start()

        handover, successors = Handover(self._pass_on), list[Overlapper]()
        for each in opened:
            if overlapping and isinstance(each.source, Overlapper):
                successors.append(each.source)
                for earlier in overlapping:
                    each.source.shadow(earlier.source)
                self._start(each, handover.from_new)
            else:
                for earlier in leaving:
                    each.source.succeed(earlier.source)
                self._start(each, self._pass_on)
        if successors:
            for earlier in overlapping:
                earlier.route = partial(handover.from_old, earlier.route)
            await _until_subscribed(successors, handover)
        await _finish(each.source for each in overlapping)
        await self._tasks.cancel(*(each.task for each in overlapping))
        for source in successors:
            finished = [bar for earlier in overlapping for bar in source.succeed(earlier.source)]
            handover.put_first(Delivery(source.link.name, finished, []))
        self._tasks.start("handing over", self._release(handover, opened), may_end=True)
        self._leaving = []

    def _keep_alike(self, prepared: PreparedSources) -> list[_RunningSource]:
        """Leave running only those whose connections would be the same, and return the rest."""
        leaving, self._running = list(self._running.values()), {}
        for name, fresh in prepared.items():
            wanted = _connection_of(fresh)
            alike = [each for each in leaving if _connection_of(each.prepared) == wanted]
            if alike:
                each = alike[0]
                leaving.remove(each)
                endpoint = each.prepared.endpoint
                endpoint.renew(fresh.endpoint)
                each.prepared = PreparedLink(fresh.given, fresh.resolved, endpoint)
                each.source.link.name = name  # Sources with no name of their own are numbered.
                self._running[name] = each
        return leaving

    def _start(self, each: _RunningSource, route: Deliver) -> None:
        each.route = route
        each.task = self._tasks.start(each.source.link.name, each.source.run(each.deliver))

    def _pass_on(self, delivery: Delivery) -> Awaitable[None]:
        if self._may_have_rivals:
            self._rivals.note(delivery)
        return self._deliver(delivery)

    async def _retire(self, leaving: list[_RunningSource]) -> None:
        """Stop sources once their queued bars are acknowledged, or the broker would repeat them."""
        for each in leaving:
            each.is_retiring = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_COMMIT_SECONDS):
                waited_for = 0
                while (passed := sum(each.passed for each in leaving)) > waited_for:
                    waited_for = passed
                    committed = asyncio.Event()
                    await self._deliver(Delivery("", [], [], committed.set))
                    await committed.wait()
        await self._tasks.cancel(*(each.task for each in leaving))

    async def _release(self, handover: Handover, opened: list[_RunningSource]) -> None:
        await handover.release()
        await asyncio.sleep(_REPEAT_SECONDS)
        handover.stop_comparing()
        for each in opened:  # Not all that are running: a later reload's may not have started.
            if each.route == handover.from_new:
                each.route = self._pass_on


def _has_kept_positions(prepared: PreparedLink[SourceSettings]) -> bool:
    is_broker = prepared.endpoint.address.protocol in ("mqtt", "nats")
    return is_broker and bool(prepared.resolved.positions)


def _connection_of(prepared: PreparedLink[SourceSettings]) -> object:
    """Give all that a connection depends on, apart from what secrets and certificates hold."""
    settings = prepared.resolved
    in_order = {"symbols": sorted(settings.symbols), "topics": sorted(settings.topics)}
    live = replace(settings, history=None, history_url=None, warm_bars=None, **in_order)
    return live, prepared.endpoint.address.origin


async def _until_subscribed(sources: list[Overlapper], handover: Handover) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_SUBSCRIBE_SECONDS):
            settled_for = 0.0
            while settled_for < _OVERLAP_SECONDS and not handover.is_full:
                await asyncio.sleep(_POLL_SECONDS)
                is_subscribing = any(source.is_subscribing for source in sources)
                settled_for = 0.0 if is_subscribing else settled_for + _POLL_SECONDS


async def _finish(sources: Iterable[Source]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_COMMIT_SECONDS):
            await asyncio.gather(*(s.finish() for s in sources if isinstance(s, Overlapper)))


def _log_changes(leaving: list[_RunningSource], opened: list[_RunningSource]) -> None:
    old, new = ([each.source.link.name for each in group] for group in (leaving, opened))
    for name in dict.fromkeys(old + new):
        change = "added"
        if name in old:
            change = "changed" if name in new else "removed"
        log.info("source %s is %s", name, change)
