"""The one thread that computes and writes, so that the event loop never waits for either."""

import asyncio
import logging
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from streamvol.store.database import CannotWriteError

log = logging.getLogger("streamvol")


_RETRY_SECONDS = 0.5


class Worker:
    """Not an executor, whose two layers of futures would add a tenth to a bar's latency."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = (
            SimpleQueue()
        )
        self._thread = threading.Thread(target=self._work, name="streamvol-worker")
        self._thread.start()
        self.patient = True  # Whether to wait for a full disk to get room.
        self._troubles: dict[object, str] = {}

    def disk_trouble(self) -> str:
        return next(iter(list(self._troubles.values())), "")

    async def call[T](self, job: Callable[[], T]) -> T:
        answer: asyncio.Future[T] = self._loop.create_future()
        self._jobs.put((job, answer))
        return await answer

    async def persist[T](self, job: Callable[[], T]) -> T:
        """Call a job that writes, again and again until the disk takes it."""
        while True:
            try:
                done = await self.call(job)
            except CannotWriteError as error:
                if not self.patient:
                    raise
                if not self._troubles:
                    log.error("%s; no bar is acknowledged until there is room", error)
                self._troubles[job] = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if self._troubles.pop(job, None) and not self._troubles:
                log.info("the disk takes writes again")
            return done

    def close(self) -> None:
        """Wait for the job in hand, which cannot be interrupted."""
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        for job, answer in iter(self._jobs.get, None):
            if answer.cancelled():
                continue
            try:
                self._loop.call_soon_threadsafe(_settle, answer, answer.set_result, job())
            except BaseException as error:
                self._loop.call_soon_threadsafe(_settle, answer, answer.set_exception, error)


def _settle(answer: asyncio.Future[Any], setter: Callable[[Any], None], outcome: object) -> None:
    if not answer.cancelled():
        setter(outcome)
