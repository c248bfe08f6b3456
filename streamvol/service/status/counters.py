"""What has happened since the daemon started."""

import time
from collections import Counter
from dataclasses import dataclass, field

from streamvol.data.results import BREACH, CHECKED, FLAGS, Results, flag_names
from streamvol.service.committed import Committed


@dataclass(slots=True)
class Counters:
    bars: int = 0
    corrections: int = 0
    history_bars: int = 0
    parts: int = 0
    outside_hours: int = 0
    risk_checks: int = 0
    risk_breaches: int = 0
    dropped_clients: int = 0
    flags: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(FLAGS, 0)))
    started: float = field(default_factory=time.time)
    last_bar: float | None = None  # Unix time. A correction does not count.

    def on_commit(self, event: Committed) -> None:
        if not event.live:
            return
        built = event.live.built
        for results in event.stored.results:
            self._count(results.given())
        if built:
            self.parts += len(built.parts)
            self.outside_hours += built.left_out
        has_new_bar = any(not message.revision for message in event.messages)
        if has_new_bar or (built and len(built.parts)):
            self.last_bar = time.time()

    def _count(self, results: Results) -> None:
        rows = results.rows
        kinds = Counter(zip(rows["flags"].tolist(), rows["revision"].tolist(), strict=True))
        for (flags, revision), count in kinds.items():
            if revision:
                self.corrections += count
                continue
            self.bars += count
            self.risk_checks += count * bool(flags & CHECKED)
            self.risk_breaches += count * bool(flags & BREACH)
            for flag in flag_names(flags):
                self.flags[flag] += count
