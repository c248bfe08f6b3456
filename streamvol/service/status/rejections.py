"""What could not be used: counted, logged within reason, and kept for an operator to read."""

import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from datetime import UTC, datetime

from streamvol.bus.links.link import Rejection
from streamvol.store.notes import Rejected

log = logging.getLogger("streamvol")

# Each reason has its own allowance, so that a flood of one cannot hide another.
KEPT_OF_A_REASON = 50
_LINES_OF_A_REASON = 5
_LOG_PERIOD = 60.0


class Rejections:
    def __init__(self, reasons: Iterable[str]) -> None:
        self.counts = Counter(dict.fromkeys(reasons, 0))
        self._kept: defaultdict[str, deque[Rejected]] = defaultdict(
            lambda: deque(maxlen=KEPT_OF_A_REASON)
        )
        self._this_period: Counter[str] = Counter()
        self._period_began = time.monotonic()

    def add(self, source: str, rejection: Rejection) -> None:
        reason = rejection.reason
        self.counts[reason] += 1
        self._kept[reason].append(Rejected(time.time(), source, *rejection))
        self._this_period[reason] += 1
        if self._this_period[reason] <= _LINES_OF_A_REASON:
            log.warning("rejected from %s (%s): %s", source, reason, rejection.detail)

    def report_unlogged(self, at_once: bool = False) -> None:
        """Once in a period, say how many went unlogged, and renew the allowances."""
        if time.monotonic() - self._period_began < _LOG_PERIOD and not at_once:
            return
        for reason, count in self._this_period.items():
            if count > _LINES_OF_A_REASON:
                log.warning("rejected %d more (%s)", count - _LINES_OF_A_REASON, reason)
        self._this_period.clear()
        self._period_began = time.monotonic()

    def kept(self) -> list[Rejected]:
        return sorted(item for items in self._kept.values() for item in items)

    def recall(self, stored: Iterable[Rejected]) -> None:
        for item in stored:
            self._kept[item.reason].append(item)

    def newest_first(self) -> list[dict[str, object]]:
        return [
            item._asdict() | {"time": datetime.fromtimestamp(item.time, UTC)}
            for item in reversed(self.kept())
        ]
