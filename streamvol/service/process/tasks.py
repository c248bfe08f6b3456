"""Background tasks that must not end: a daemon with one missing would be half alive."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from streamvol.common.errors import StreamvolError

log = logging.getLogger("streamvol")


_CANCEL_SECONDS = 5.0


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._failure: asyncio.Future[StreamvolError] = asyncio.get_running_loop().create_future()

    def start[T](
        self, name: str, job: Coroutine[Any, Any, T], may_end: bool = False
    ) -> asyncio.Task[T]:
        task = asyncio.create_task(job, name=name)
        self._running.add(task)
        task.add_done_callback(lambda done: self._ended(done, may_end))
        return task

    async def until(self, *tasks: asyncio.Task[Any]) -> None:
        """Wait for the first of these to end, unless any task at all fails before then."""
        await asyncio.wait([self._failure, *tasks], return_when=asyncio.FIRST_COMPLETED)
        if self._failure.done():
            raise self._failure.result()

    async def cancel(self, *tasks: asyncio.Task[Any]) -> None:
        self._running.difference_update(tasks)
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_CANCEL_SECONDS)

    async def cancel_all(self) -> None:
        await self.cancel(*self._running)

    def _ended(self, task: asyncio.Task[Any], may_end: bool) -> None:
        error = None if task.cancelled() else task.exception()
        if task not in self._running or self._failure.done():
            return
        self._running.remove(task)
        if isinstance(error, StreamvolError):
            self._failure.set_result(error)
        elif error or task.cancelled() or not may_end:
            log.error("the task %s ended", task.get_name(), exc_info=error)
            self._failure.set_result(StreamvolError(f"stopped, since {task.get_name()} failed"))
