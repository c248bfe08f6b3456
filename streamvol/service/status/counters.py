"""What has happened since the daemon started."""

import time
from collections import Counter
from dataclasses import dataclass, field

from streamvol.data.results import BREACH, CHECKED, FLAGS, Results, flag_names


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
    last_bar: float | None = None  # Unix time

    def count(self, results: Results) -> None:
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
