"""Changing a folder that no daemon has, under the settings that it was last run with."""

import asyncio
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options
from streamvol.files.estimation import described_options
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.protocol import Answer, Request
from streamvol.service.flow.commits import Commits
from streamvol.service.history.merger import History
from streamvol.service.process.worker import Worker
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.settings.tables import ArchiveSettings, Limits
from streamvol.service.status.counters import Counters
from streamvol.store.database import Database
from streamvol.store.durable_engine import DurableEngine
from streamvol.store.fingerprint import FINGERPRINT_NOTE
from streamvol.store.journal import Journal


def carry_out_here(folder: Path, request: Request, batches: Iterable[Bars]) -> Answer:
    """What the sinks are owed waits in the journal for the daemon's next start."""
    with closing(Database(folder)) as database:
        stored = Journal(database).note(FINGERPRINT_NOTE, {})
    options = described_options(stored["settings"]) if stored else Options()
    revise_bars = stored.get("revise_bars", Limits().revise_bars)
    with closing(DurableEngine(folder, options, ArchiveSettings(), revise_bars)) as durable:
        durable.check(rebuild=False)
        durable.restore(threads=None, max_series=2**62)
        answer = asyncio.run(_carry_out(durable, request, batches))
        durable.seal()
    return answer


async def _carry_out(durable: DurableEngine, request: Request, batches: Iterable[Bars]) -> Answer:
    with closing(Worker()) as worker:
        worker.patient = False
        commits = Commits(durable, worker, Fanout([], LatestMessages(0), (), backlog_limit=1))
        return await SeriesChanges(commits, History(commits, Counters())).make(request, batches)
