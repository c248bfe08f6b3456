"""How long to wait before trying again."""

import random

from streamvol.bus.settings.tables import DEFAULT_RECONNECT_DELAY


class Backoff:
    """Delays that double up to a cap, jittered so that many clients do not return in step.

    Call `reset` on real data, not on connecting: a server that accepts and then hangs up would
    otherwise be called in a tight loop.
    """

    def __init__(self, shortest: float = DEFAULT_RECONNECT_DELAY) -> None:
        self._shortest = shortest
        # A vendor that asks for long pauses also bans clients that keep knocking.
        self._longest = max(10.0, min(30 * shortest, 60.0), 2 * shortest)
        self._ceiling = shortest

    def next_delay(self) -> float:
        self._ceiling = min(2 * self._ceiling, self._longest)
        return random.uniform(self._ceiling / 2, self._ceiling)

    def reset(self) -> None:
        self._ceiling = self._shortest
