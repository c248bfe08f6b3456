"""What the daemon does every few seconds."""

import asyncio
import logging
import time
from collections.abc import Sequence

from streamvol.bus.links.memory import Memory
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.writer import Writer
from streamvol.service.process.systemd import notify
from streamvol.service.publish.outbox import Outbox
from streamvol.service.status.health import Health
from streamvol.service.status.rejections import Rejections
from streamvol.store.notes import LINKS, REJECTIONS
from streamvol.store.store import Store

log = logging.getLogger("streamvol")

_PERIOD_SECONDS = 1.0
_MOST_UNSAVED = 500


class Housekeeping:
    def __init__(
        self, writer: Writer, outboxes: Sequence[Outbox], rejections: Rejections, links: Memory
    ) -> None:
        self._writer, self._links = writer, links
        self._outboxes, self._rejections = outboxes, rejections
        self.saving = asyncio.Lock()  # Held too while the sinks change.
        self._saved: object = None
        self._expiry_failed = False

    async def run(self, queue: BarQueue, health: Health) -> None:
        while True:
            await asyncio.sleep(_PERIOD_SECONDS)
            queue.nudge()  # So that an idle pipeline still archives in time.
            self._rejections.report_unlogged()
            await self._writer.call(self._expire)
            # Said only after the worker has answered, so that a stuck one is restarted.
            notify(f"WATCHDOG=1\nSTATUS={next(iter(health.problems()), 'ready')}")

    async def keep_saving(self) -> None:
        """Save often. It is apart from `run`, which must go on while this waits for the disk."""
        while True:
            began, before = time.monotonic(), self._published()
            # Sooner under load, or a daemon that keeps crashing would only ever repeat itself.
            while time.monotonic() - began < _PERIOD_SECONDS:
                await asyncio.sleep(_PERIOD_SECONDS / 10)
                if self._published() - before >= _MOST_UNSAVED:
                    break
            await self.save()

    async def save(self) -> None:
        """Save the cursors. One that is late only makes a restart publish a few results again."""
        async with self.saving:
            cursors = {outbox.sink.link.name: outbox.cursor for outbox in self._outboxes}
            links = self._links.stored()
            progress = (cursors, self._rejections.counts.total(), links)
            if progress != self._saved:
                # A copy, since the sources go on changing theirs.
                notes = [REJECTIONS.set(self._rejections.kept()), LINKS.set(Memory.of(links))]
                await self._writer.persist(lambda store: store.save_progress(cursors, notes))
                self._saved = progress

    def _published(self) -> int:
        return sum(outbox.published for outbox in self._outboxes)

    def _expire(self, store: Store) -> None:
        try:
            store.expire()
        except OSError as error:
            if not self._expiry_failed:
                log.warning("cannot remove %s: %s", error.filename, error.strerror)
            self._expiry_failed = True
