"""The one thread that computes and writes, so that the event loop never waits for either."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streamvol.service.state.database import CannotWriteError

log = logging.getLogger("streamvol")

T = TypeVar("T")

_RETRY_SECONDS = 0.5


class Worker:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "streamvol-worker")
        self.patient = True  # Whether to wait for a full disk to get room.
        self._troubles: dict[object, str] = {}

    @property
    def disk_trouble(self) -> str:
        return next(iter(list(self._troubles.values())), "")

    async def call(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, job)

    async def persist(self, job: Callable[[], T]) -> T:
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
        self._thread.shutdown(cancel_futures=True)
