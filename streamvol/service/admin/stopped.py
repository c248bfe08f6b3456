"""Changing a folder that no daemon has, under the settings that it was last run with."""

import asyncio
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from streamvol.data.bars import Bars
from streamvol.files.estimation import described_options
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.protocol import Answer, Request
from streamvol.service.flow.writer import Writer
from streamvol.service.history.merger import Merger
from streamvol.service.process.worker import Worker
from streamvol.service.settings.tables import Settings
from streamvol.service.status.counters import Counters
from streamvol.store.store import Store
from streamvol.store.stored_series import stored_fingerprint


def carry_out_here(
    folder: Path, request: Request, batches: Iterable[Bars], if_new: Settings | None = None
) -> Answer:
    """Make the change. What the sinks are owed waits in the journal for the daemon's next start."""
    stored = stored_fingerprint(folder)
    first = if_new if if_new and not stored else Settings()
    options = described_options(stored["settings"]) if stored else first.options()
    revise_bars = stored.get("revise_bars", first.limits.revise_bars)
    with closing(Store(folder, options, revise_bars)) as store:
        store.check(rebuild=False)
        store.restore(threads=None, max_series=2**62)
        answer = asyncio.run(_carry_out(store, request, batches))
        store.write_everything()
    return answer


async def _carry_out(store: Store, request: Request, batches: Iterable[Bars]) -> Answer:
    with closing(Worker()) as worker:
        worker.patient = False
        writer = Writer(store, worker)
        return await SeriesChanges(writer, Merger(writer, Counters())).make(request, batches)
