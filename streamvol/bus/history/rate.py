"""Keeping within a vendor's rate."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from weakref import WeakValueDictionary

from streamvol.bus.history.errors import HistoryError

_MARGIN = 1.1  # Requests that leave evenly do not arrive evenly.
_LONGEST_WAIT = 7 * 86_400
_RESETS = ("X-RateLimit-Reset", "RateLimit-Reset", "X-Bapi-Limit-Reset-Timestamp")
_REMAINING = ("X-RateLimit-Remaining", "RateLimit-Remaining", "X-Bapi-Limit-Status")


class RateLimiter:
    """Lets at most `requests` go in any `seconds`, in order of arrival."""

    def __init__(self, requests: int, seconds: float) -> None:
        self.requests, self.seconds = requests, seconds
        self._sent: deque[float] = deque()
        self._queue = asyncio.Lock()
        self._held_until = 0.0
        self._reason = ""

    def hold(self, seconds: float, reason: str) -> None:
        """Let nobody go for so long."""
        if (until := time.monotonic() + seconds) > self._held_until:
            self._held_until, self._reason = until, reason

    async def turn(self, patience: float) -> None:
        """Wait until a request may go. A hold of over `patience` seconds is an error instead."""
        async with self._queue:
            while True:
                now = time.monotonic()
                if (wait := self._held_until - now) > patience:
                    raise HistoryError(self._reason, "rate", wait)
                while len(self._sent) > self.requests:
                    self._sent.popleft()
                if len(self._sent) == self.requests:
                    wait = max(wait, self._sent[0] + self.seconds * _MARGIN - now)
                if wait <= 0:
                    self._sent.append(now)
                    return
                await asyncio.sleep(wait)


_limiters: WeakValueDictionary[tuple[object, str], RateLimiter] = WeakValueDictionary()


def limiter_for(origin: str, requests: int, seconds: float) -> RateLimiter:
    """A vendor counts by address, so sources share its limiter, at the slowest of their rates."""
    key = asyncio.get_running_loop(), origin
    limiter = _limiters.setdefault(key, RateLimiter(requests, seconds))
    if requests / seconds < limiter.requests / limiter.seconds:
        limiter.requests, limiter.seconds = requests, seconds
    return limiter


def http_date(text: str) -> float | None:
    """Seconds since 1970."""
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(text):
            return mktime_tz(parts)
    return None


def asked_wait(headers: Mapping[str, str], now: float, limited: bool) -> float | None:
    """The seconds for which a reply asks to be left alone. `now` is the vendor's time."""
    spent = limited or any(headers.get(name) == "0" for name in _REMAINING)
    for name in ("Retry-After", *(_RESETS if spent else ())):
        text = headers.get(name, "")
        try:
            value = float(text)
        except ValueError:
            value = http_date(text) or math.nan
        if math.isfinite(value):
            # The same headers hold a delay, epoch seconds or epoch milliseconds.
            wait = value if value < 1e9 else (value if value < 1e12 else value / 1000) - now
            return min(max(wait, 0), _LONGEST_WAIT)
    return None
