"""The one way to change the series. A command is computed, made durable, and only then told."""

import asyncio
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from streamvol.common.errors import StreamvolError
from streamvol.service.committed import Arrivals, Committed, Observer
from streamvol.service.process.worker import Worker
from streamvol.service.publish.encoding import all_outgoing, outgoing
from streamvol.store.changes import Change, Stored
from streamvol.store.store import Store

_TURNS_TO_SEND = 3  # Of the event loop: the outbox's, the sink's, and the write's.


@dataclass(slots=True)
class Computed[T]:
    outcome: T  # For the command's caller.
    change: Change
    live: Arrivals | None = None
    below_zero: Mapping[str, int] | None = None


class Command[T](Protocol):
    def compute(self, store: Store) -> Computed[T]:
        """Move the engine on, and say what to store. It is called once, on the worker's thread."""


class Writer:
    """The `publisher` hears of each commit first, so that keeping the books delays no result."""

    def __init__(self, store: Store, worker: Worker, publisher: Observer | None = None) -> None:
        self.store, self._worker, self._publisher = store, worker, publisher
        self.observers: list[Observer] = []
        # Held through a commit, whose write may wait for room on the disk. Take it to cancel a task
        # that commits, or to do anything else that needs the engine and the disk to agree.
        self.turn = asyncio.Lock()
        self._failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    async def commit[T](self, command: Command[T]) -> T:
        async with self.turn:
            try:
                computed, event = await self._worker.persist(_Attempt(self.store, command))
            except Exception as error:
                if self.store.is_ahead and not self._failure.done():
                    self._failure.set_result(error)
                raise
            await self._tell(event)
        return computed.outcome

    async def watch(self) -> None:
        """Raise once a change was computed and not stored. Only a new start mends that."""
        error = await self._failure
        raise StreamvolError(f"stopped, since a change could not be stored: {error}") from error

    async def restore(self, threads: int | None, max_series: int, rebuild: bool) -> None:
        """Restore the store. Tell of what a rebuild revised, then of each series' latest result."""

        def restored(store: Store) -> list[Committed]:
            start = store.position
            store.restore(threads, max_series, rebuild)
            revised = store.unpublished(start, sys.maxsize)
            latest = store.latest()
            return [
                Committed(revised, all_outgoing(revised.to_publish)),
                Committed(Stored(revised.stop, revised.stop, (), [latest]), outgoing(latest)),
            ]

        for event in await self.call(restored):
            await self._tell(event)

    async def call[T](self, job: Callable[[Store], T]) -> T:
        """Use the store on the worker's thread, for what changes no series."""
        return await self._worker.call(partial(job, self.store))

    async def persist[T](self, job: Callable[[Store], T]) -> T:
        """Do the same for a job that writes, until the disk takes it."""
        return await self._worker.persist(partial(job, self.store))

    async def write_what_is_due(self) -> None:
        """Write a little of the archive and of the checkpoints, if any is due."""
        if self.store.is_due:
            async with self.turn:
                await self.persist(Store.write_what_is_due)

    async def _tell(self, event: Committed) -> None:
        if self._publisher:
            self._publisher.on_commit(event)
        if event.messages and event.live and event.live.is_last:
            for _ in range(_TURNS_TO_SEND):
                await asyncio.sleep(0)
        for observer in self.observers:
            observer.on_commit(event)


class _Attempt[T]:
    """A command on the worker's thread. Called again after a failed write, it only writes again."""

    def __init__(self, store: Store, command: Command[T]) -> None:
        self._store, self._command = store, command
        self._computed: Computed[T] | None = None

    def __call__(self) -> tuple[Computed[T], Committed]:
        store = self._store
        if self._computed is None:
            store.check_in_step()
            self._computed = self._command.compute(store)
        computed = self._computed
        stored = store.commit(computed.change)
        event = Committed(
            stored, all_outgoing(stored.to_publish), computed.live, below_zero=computed.below_zero
        )
        if symbols := {key.symbol for key in stored.removed}:
            event = event._replace(is_gone=lambda k: k.symbol in symbols and k not in store.slots)
        return computed, event
