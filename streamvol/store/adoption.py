"""Putting series that were computed again in the place of the live ones."""

from collections.abc import Iterable, Sequence

import numpy as np

from streamvol.data.bars import Records, SeriesKey, by_series
from streamvol.data.results import REMOVED, RESULT, Results, joined_rows
from streamvol.engine.engine import Engine
from streamvol.store.archive import PendingFiles
from streamvol.store.buffers import LatestResults
from streamvol.store.recompute import Recomputation


class Adopted:
    """What the live engine has taken over, which must now be stored."""

    def __init__(
        self,
        job: Recomputation,
        revised: Sequence[Results],
        published: Iterable[Results],
        engine: Engine,
        latest: LatestResults,
    ) -> None:
        """`published` is as for `Recomputation.revise_changed`. The job has ended in `engine`."""
        last, announced, gone_back = job.revise_changed(published)
        self._files, self._unfiled = job.files, [*revised, *filter(len, [last])]
        self.slots = [engine.slots[key] for key in job.keys if key in engine.slots]
        latest.clear(self.slots)
        latest.update(job.latest.view())
        self.results = list(self._unfiled)
        # On a sink, only a removal lets a series go back in time.
        self.announced = latest.of([engine.slots[key] for key in (*gone_back, *announced)])
        self.announced.rows["flags"][: len(gone_back)] |= REMOVED

    def files(self) -> PendingFiles:
        """Write the revised results. After a failure it goes on where it was."""
        while self._unfiled:
            self._files.add(self._unfiled[0])
            del self._unfiled[0]
        return self._files


def adopted_beside(
    job: Recomputation,
    engine: Engine,
    latest: LatestResults,
    backlog: Sequence[Records],
    newcomers: Iterable[SeriesKey],
) -> Adopted:
    """Finish a job that ran beside the live engine, which stored the `backlog` meanwhile."""
    rows = joined_rows([np.zeros(0, RESULT), *backlog])
    if job.engine.options is not engine.options:
        engine.use(job.engine.options)
    revised = job.finish(engine, dict(by_series(engine.keys, rows)), newcomers)
    published = latest.of([engine.slots[key] for key in job.keys])
    return Adopted(job, revised, [published[published.rows["seq"] > 0]], engine, latest)
