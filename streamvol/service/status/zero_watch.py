"""Series of log returns that reach zero or come near it, and so should be in absolute changes."""

import logging
import time
from collections import Counter

from streamvol.data.near_zero import near_zero_warning, symbols_near_zero
from streamvol.data.verdicts import ABSOLUTE_ADVICE
from streamvol.engine.options.options import Options
from streamvol.service.committed import Committed
from streamvol.service.settings.resolved import ResolvedSettings

log = logging.getLogger("streamvol")

_LEAST_REFUSALS = 3  # One zero is more likely a feed's slip.
_MOST_NAMED, _MOST_COUNTED = 20, 10_000
_KEPT_SECONDS = 7 * 86_400  # After its last cause, so that it outlasts a weekend.
_REFUSED = f"keeps being refused for closes at or below zero; {ABSOLUTE_ADVICE}"


class ZeroWatch:
    """It names each symbol once in the log, and in the status until the cause is gone."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._refusals = Counter[str]()
        self._causes: dict[str, tuple[str, float]] = {}  # Each one's warning, and its latest time.

    def apply(self, resolved: ResolvedSettings) -> None:
        self._options = resolved.options
        for symbol in [*self._causes, *self._refusals]:
            if self._options.of(symbol).is_absolute:
                self._drop(symbol)

    def on_commit(self, event: Committed) -> None:
        for results in event.stored.results:
            for symbol in sorted(symbols_near_zero(results)):
                self._note(symbol, near_zero_warning([symbol]))
        for symbol, count in event.below_zero.items() if event.below_zero else ():
            if symbol in self._refusals or len(self._refusals) < _MOST_COUNTED:
                self._refusals[symbol] += count
            if self._refusals[symbol] >= _LEAST_REFUSALS:
                self._note(symbol, f"{symbol} {_REFUSED}")
        for key in event.stored.removed:
            self._drop(key.symbol)

    def warnings(self) -> list[str]:
        self._drop_old()
        return sorted(warning for warning, _ in self._causes.values())

    def _note(self, symbol: str, warning: str) -> None:
        if symbol not in self._causes:
            self._drop_old()
            if len(self._causes) == _MOST_NAMED:
                return
            log.warning("%s", warning)
        self._causes[symbol] = warning, time.monotonic()

    def _drop_old(self) -> None:
        for symbol, (_, seen) in list(self._causes.items()):
            if time.monotonic() - seen > _KEPT_SECONDS:
                self._drop(symbol)

    def _drop(self, symbol: str) -> None:
        self._causes.pop(symbol, None)
        self._refusals.pop(symbol, None)
