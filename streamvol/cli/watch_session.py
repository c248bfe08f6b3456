"""One run of `watch`: results go to a view until either side ends."""

import asyncio
import signal
from typing import Protocol

from streamvol.client.inbox import Removed
from streamvol.client.receiver import ResultReceiver
from streamvol.client.target import Target
from streamvol.common.errors import StreamvolError
from streamvol.data.book_message import BookResult
from streamvol.data.message import Result

# Enough for a daemon started alongside to open its port. A wrong address must not wait for ever.
FIRST_CONNECTION_SECONDS = 12.0


class View[R](Protocol):
    def show(self, result: R) -> None: ...

    def forget(self, key: Removed) -> None:
        """The daemon has removed it."""

    def report(self, trouble: str) -> None:
        """Take the connection's state: what is wrong, or "" once subscribed."""

    async def run(self) -> None:
        """Ends when nobody is looking any more."""


async def watch[R: (Result, BookResult)](target: Target, kind: type[R], view: View[R]) -> None:
    troubles = ["no answer"]
    subscribed, stop = asyncio.Event(), asyncio.Event()

    def report(trouble: str) -> None:
        troubles[0] = trouble
        if not trouble:
            subscribed.set()
        view.report(trouble)

    receiver = ResultReceiver(target, kind, report, view.forget)

    async def pass_on() -> None:
        while result := await receiver.next():
            view.show(result)

    async def give_up() -> None:
        await asyncio.sleep(FIRST_CONNECTION_SECONDS)
        if not subscribed.is_set():
            raise StreamvolError(f"cannot reach {target.name}: {troubles[0]}")
        await stop.wait()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    tasks = [asyncio.create_task(job) for job in (view.run(), pass_on(), give_up(), stop.wait())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, receiver.close(), return_exceptions=True)
    for task in done:
        task.result()
