"""SIGHUP: reloads, one at a time, and how each ended."""

import asyncio
import logging
import signal
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager

from streamvol.common.errors import StreamvolError
from streamvol.service.process.systemd import notify
from streamvol.service.settings.reloaded import Reloaded
from streamvol.service.settings.resolved import ResolvedSettings

log = logging.getLogger("streamvol")


class Reloads:
    def __init__(self) -> None:
        self.outcomes = Counter(applied=0, needs_restart=0, failed=0)
        self.last_error = ""
        self.held_back: Sequence[str] = ()  # Keys whose new values wait for a restart.
        self._asked = asyncio.Event()

    @contextmanager
    def on_hangup(self) -> Iterator[None]:
        """Not the loop's own handler, which would leave SIGHUP fatal again as the loop closes."""
        loop = asyncio.get_running_loop()
        signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(self._asked.set))
        signal.siginterrupt(signal.SIGHUP, False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
        try:
            yield
        finally:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    async def run(
        self,
        prepare: Callable[[], Awaitable[Reloaded]],
        apply: Callable[[ResolvedSettings], Awaitable[None]],
        is_stopping: Callable[[], bool],
    ) -> None:
        """`prepare` does all that can be refused, and if it raises has changed nothing.

        Signals that came before this, or during a reload, count as one.
        """
        while True:
            await self._asked.wait()
            self._asked.clear()
            if is_stopping():
                continue
            notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            log.info("reloading the settings")
            try:
                resolved, held_back = await prepare()
            except Exception as error:  # Whatever is wrong with the new, the old still work.
                is_bug = not isinstance(error, StreamvolError | OSError)
                text = "the settings were not reloaded, and stay as they were: %s"
                log.error(text, error, exc_info=is_bug)
                self.last_error, outcome = str(error) or type(error).__name__, "failed"
            else:
                await apply(resolved)
                self.held_back, self.last_error = held_back, ""
                for key in self.held_back:
                    log.warning("%s has changed, and needs a restart; it keeps its old value", key)
                log.info("reloaded the settings")
                outcome = "needs_restart" if self.held_back else "applied"
            self.outcomes[outcome] += 1
            if not is_stopping():
                notify("READY=1")

    def warnings(self) -> dict[str, list[str]]:
        """Say what is amiss, by its kind."""
        found = {}
        if self.last_error:
            found["reload"] = [f"the last reload failed: {self.last_error}"]
        if self.held_back:
            found["restart"] = [f"changes wait for a restart: {', '.join(self.held_back)}"]
        return found
