"""The ledger, with the dashboard's table kept in step with it."""

import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamvol.common.errors import InputError
from streamvol.engine.options import Options
from streamvol.engine.results import Results
from streamvol.files.stored_results import read_results
from streamvol.service.dashboard.overview import Overview
from streamvol.service.state.archive import Archive
from streamvol.service.state.journal import Kind
from streamvol.service.state.ledger import Ledger

_LONGEST_RECALL = 2.0  # seconds


class WatchedLedger(Ledger):
    def __init__(
        self, folder: Path | None, options: Options, retention_days: float | None = None
    ) -> None:
        super().__init__(folder, options, retention_days)
        self.overview = Overview()
        self._recall_is_due = False

    def restore(self, threads: int | None, max_series: int, rebuild: bool = False) -> None:
        super().restore(threads, max_series, rebuild)
        self.overview.note(self._unsealed.view(), live=False)
        self.overview.note(self.latest(), live=False)
        self._recall_is_due = True

    def record(self, results: Results, kind: Kind, **notes: object) -> int:
        position = super().record(results, kind, **notes)
        self.overview.note(results, live=kind == Kind.LIVE)
        return position

    def recall_trails(self) -> None:
        """Read the bars from before a restart, once. It is left until somebody looks."""
        if not self._recall_is_due or not isinstance(self._archive, Archive):
            return
        self._recall_is_due = False
        deadline, slots = time.monotonic() + _LONGEST_RECALL, self.engine.table.slots
        for segment in reversed(self._archive.segments):
            if not self.overview.has_holes() or time.monotonic() > deadline:
                return
            with suppress(InputError):  # Expired or moved away since it was listed.
                results = read_results(segment.path)
                slot_of_key = np.array([slots.get(key, -1) for key in results.keys], np.int64)
                self.overview.recall(results, slot_of_key)
