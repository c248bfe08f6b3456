"""Standard input and output, which unlike other links can end, and so end the daemon."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

from streamvol.bus.pipes.sink import PipeSink
from streamvol.bus.pipes.source import PipeSource
from streamvol.common.errors import StreamvolError
from streamvol.service.links.sources import RunningSources
from streamvol.service.process.tasks import Tasks
from streamvol.service.publish.outbox import Outbox

log = logging.getLogger("streamvol")

_POLL_SECONDS = 0.1
_MOST_BEHIND = 5_000  # Results that wait for standard output before bars wait too.


class Pipes:
    """Either may be absent. No reload changes them."""

    def __init__(self, sources: RunningSources, outboxes: Sequence[Outbox]) -> None:
        self._sources, self._outboxes = sources, outboxes
        self._input = next((each for each in sources.all if isinstance(each, PipeSource)), None)
        sinks = (outbox.sink for outbox in outboxes)
        self._output = next((each for each in sinks if isinstance(each, PipeSink)), None)

    def reader_is_behind(self) -> bool:
        return any(o.sink is self._output and o.backlog >= _MOST_BEHIND for o in self._outboxes)

    def has_unread_input(self) -> bool:
        return self._input is not None and self._input.has_unread_input()

    def watch(
        self, tasks: Tasks, finish: Callable[[], Awaitable[None]]
    ) -> list[asyncio.Task[object]]:
        """Start tasks that end when the daemon should. `finish` makes the last results."""
        watching: list[asyncio.Task[object]] = []
        if self._input:
            ending = self._until_finished(self._input, finish)
            watching.append(tasks.start("watching standard input", ending, may_end=True))
        if self._output:
            failing = self._output.failed.wait()
            watching.append(tasks.start("watching standard output", failing, may_end=True))
        return watching

    async def stop_reading(self) -> None:
        if self._input:
            await self._input.stop_reading()

    def raise_any_failure(self) -> None:
        for pipe in (self._input, self._output):
            if pipe and pipe.failure:
                raise StreamvolError(pipe.failure)

    async def _until_finished(
        self, source: PipeSource, finish: Callable[[], Awaitable[None]]
    ) -> None:
        await source.ended.wait()
        if source.failure:
            return
        if len(self._sources.all) > 1:
            source.link.warn("ended", "its input has ended, and the other sources go on")
        while len(self._sources.all) > 1:
            await asyncio.sleep(_POLL_SECONDS)
        log.info("source %s: its input has ended", source.link.name)
        await finish()
        # A stop gives sinks only a while, and these results may be all that was asked for.
        while any(outbox.backlog for outbox in self._outboxes):
            await asyncio.sleep(_POLL_SECONDS)
