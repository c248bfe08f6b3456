"""What the daemon does every few seconds."""

import asyncio
import logging
import time
from collections.abc import Sequence
from functools import partial

from streamvol.bus.links.memory import Memory
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.link_memory import LINKS_NOTE
from streamvol.service.process.systemd import notify
from streamvol.service.process.worker import Worker
from streamvol.service.publish.outbox import Outbox
from streamvol.service.status.health import Health
from streamvol.service.status.rejections import Rejections
from streamvol.store.durable_engine import DurableEngine

log = logging.getLogger("streamvol")

REJECTIONS_NOTE = "rejections"

_PERIOD_SECONDS = 1.0
_MOST_UNSAVED = 500


class Housekeeping:
    def __init__(
        self,
        durable: DurableEngine,
        worker: Worker,
        outboxes: Sequence[Outbox],
        rejections: Rejections,
        links: Memory,
    ) -> None:
        self._durable, self._worker, self._links = durable, worker, links
        self._outboxes, self._rejections = outboxes, rejections
        self.saving = asyncio.Lock()  # Held too while the sinks change.
        self._saved: object = None
        self._expiry_failed = False

    async def run(self, queue: BarQueue, health: Health) -> None:
        while True:
            await asyncio.sleep(_PERIOD_SECONDS)
            queue.nudge()  # So that an idle pipeline still seals in time.
            self._rejections.report_unlogged()
            await self._worker.call(self._expire)
            # Said only after the worker has answered, so that a stuck one is restarted.
            notify(f"WATCHDOG=1\nSTATUS={next(iter(health.problems()), 'ready')}")

    async def keep_saving(self) -> None:
        """Apart from `run`, which must go on while this waits for room on the disk."""
        while True:
            began, before = time.monotonic(), self._published()
            # Sooner under load, or a daemon that keeps crashing would only ever repeat itself.
            while time.monotonic() - began < _PERIOD_SECONDS:
                await asyncio.sleep(_PERIOD_SECONDS / 10)
                if self._published() - before >= _MOST_UNSAVED:
                    break
            await self.save()

    async def save(self) -> None:
        """A cursor saved late only means that a restart publishes a few results again."""
        async with self.saving:
            cursors = {outbox.sink.link.name: outbox.cursor for outbox in self._outboxes}
            links = self._links.stored()
            progress = (cursors, self._rejections.counts.total(), links)
            if progress != self._saved:
                notes = {REJECTIONS_NOTE: self._rejections.kept(), LINKS_NOTE: links}
                save = partial(self._durable.journal.save_progress, cursors, notes)
                await self._worker.persist(save)
                self._saved = progress

    def _published(self) -> int:
        return sum(outbox.published for outbox in self._outboxes)

    def _expire(self) -> None:
        try:
            self._durable.expire()
        except OSError as error:
            if not self._expiry_failed:
                log.warning("cannot remove %s: %s", error.filename, error.strerror)
            self._expiry_failed = True
