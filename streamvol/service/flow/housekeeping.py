"""What the daemon does every few seconds."""

import asyncio
import logging
import time
from functools import partial

from streamvol.service.parts import Parts
from streamvol.service.process.systemd import notify

log = logging.getLogger("streamvol")

REJECTIONS_NOTE = "rejections"

_PERIOD_SECONDS = 1.0
_MOST_UNSAVED = 500


class Housekeeping:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._saved: object = None
        self._expiry_failed = False

    async def run(self) -> None:
        parts = self._parts
        while True:
            await asyncio.sleep(_PERIOD_SECONDS)
            parts.intake.nudge()  # So that an idle pipeline still seals in time.
            parts.rejections.report_unlogged()
            await parts.worker.call(self._expire)
            # Said only after the worker has answered, so that a stuck one is restarted.
            notify(f"WATCHDOG=1\nSTATUS={next(iter(parts.problems()), 'ready')}")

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
        """A mark saved late only means that a restart publishes a few results again."""
        parts = self._parts
        marks = {outbox.sink.link.name: outbox.mark for outbox in parts.outboxes}
        progress = (marks, parts.rejections.counts.total())
        if progress != self._saved:
            notes = {REJECTIONS_NOTE: parts.rejections.kept()}
            await parts.worker.persist(partial(parts.ledger.journal.save_progress, marks, notes))
            self._saved = progress

    def _published(self) -> int:
        return sum(outbox.published for outbox in self._parts.outboxes)

    def _expire(self) -> None:
        try:
            self._parts.ledger.expire()
        except OSError as error:
            if not self._expiry_failed:
                log.warning("cannot remove %s: %s", error.filename, error.strerror)
            self._expiry_failed = True
