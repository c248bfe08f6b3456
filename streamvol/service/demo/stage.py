"""Sets the market, its feed, the daemon and the printout going."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import msgspec
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from streamvol.bus.replay import as_messages
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.websocket.feed_server import serve_feed
from streamvol.data.bars import Bars
from streamvol.data.book_message import BookResult
from streamvol.data.message import Result
from streamvol.engine.options.options import Options, ParamChoice
from streamvol.service.daemon import Additions, Daemon
from streamvol.service.dashboard.routes import TRUTH_PATH
from streamvol.service.demo.market import INSTRUMENTS, INTERVAL, TRUTH_KEPT, Market
from streamvol.service.demo.printout import Line, line_of, printout
from streamvol.service.settings.books import BookSettings
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import Settings
from streamvol.service.web.http import Query, Reply, Route, json_reply

HISTORY_BARS = 3_000
LEVELS = (0.975, 0.99)
BOOK = BookSettings(
    name="long-short",
    interval=INTERVAL,
    positions={
        "STEADY": 30e6,
        "DRIFTING": 12e6,
        "GUSTY": 18e6,
        "CHOPPY": 8e6,
        "JUMPY": 8e6,
        "INDEX": -32e6,
        "TURBULENT": -1e6,
    },
    limit=6_500,
)
BARS_FROM_THE_FEED = 300  # The last of the history. A book publishes a row only for a live bar.
_MOST_SECONDS_IN_A_FRAME = 100  # After the machine has slept, the feed catches up.


class Demo:
    _daemon: Daemon

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._market = Market()
        self._warm = asyncio.Event()

    async def run_until_signalled(self) -> None:
        async with serve_feed(self._frames) as url:
            additions = Additions(self._history(), {TRUTH_PATH: Route(self._truth)}, self._print)
            self._daemon = Daemon(self._resolved(url), additions=additions)
            await self._daemon.run_until_signalled()

    def _resolved(self, url: str) -> ResolvedSettings:
        source = SourceSettings(url=url, name="simulated feed", silence=0)
        settings = msgspec.structs.replace(self._settings, sources=[source], books=[BOOK])
        # The paper's search takes its model's parameters as known. The filter is told nothing.
        params = ParamChoice(per_bar={each.key: each.params for each in INSTRUMENTS})
        return replace(ResolvedSettings.of(settings), options=Options(params, levels=LEVELS))

    def _history(self) -> Iterator[Bars]:
        """Made when the daemon asks, so that it ends after the kernels have been compiled."""
        end, bars = time.time() - BARS_FROM_THE_FEED, HISTORY_BARS - BARS_FROM_THE_FEED
        yield Bars.of(self._market.open(end, bars))

    async def _frames(self) -> AsyncIterator[bytes]:
        await self._warm.wait()
        while True:
            if bars := self._market.bars_ended_by(time.time(), _MOST_SECONDS_IN_A_FRAME):
                yield msgspec.json.encode(as_messages(Bars.of(bars)))
            await asyncio.sleep(0 if bars else 1 - time.time() % 1)

    async def _truth(self, query: Query) -> Reply:
        limit = query.get("limit") or ""
        count = int(limit) if limit.isdecimal() and len(limit) < 10 else TRUTH_KEPT
        return json_reply(self._market.truth(query.get("symbol") or "", count))

    async def _print(self, address: str) -> None:
        stream = f"ws{address.removeprefix('http')}stream"
        try:
            with printout(address) as show:

                def show_series(results: list[Result]) -> None:
                    show([self._line(r) for r in {r.symbol: r for r in results}.values()], [])

                def show_book(results: list[BookResult]) -> None:
                    if results[-1].time:  # It has none before the first bar.
                        self._warm.set()  # From now on, it publishes every live row.
                        show([], results[-1:])

                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(_follow(stream, list[Result], show_series))
                    await _follow(f"{stream}/books", list[BookResult], show_book)
        except* BrokenPipeError:
            self._daemon.stop()

    def _line(self, result: Result) -> Line:
        recent = self._market.truth(result.symbol, _MOST_SECONDS_IN_A_FRAME)
        return line_of(result, recent.get(int(result.time.timestamp())))


async def _follow[T](stream: str, kind: type[list[T]], take: Callable[[list[T]], None]) -> None:
    """Read the daemon's results as any other program would, for ever."""
    while True:
        # The daemon drops a client that has been suspended for long.
        with suppress(ConnectionClosed):
            async with connect(stream, proxy=None, ping_interval=None, close_timeout=1) as frames:
                async for frame in frames:
                    if results := msgspec.json.decode(frame, type=kind):
                        take(results)
