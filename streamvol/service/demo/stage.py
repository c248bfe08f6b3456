"""Sets the market, its feed, the daemon and the printout going."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from dataclasses import replace

import msgspec
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from streamvol.bus.replay import as_messages
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.websocket.feed_server import serve_feed
from streamvol.data.bars import Bars
from streamvol.data.message import Result
from streamvol.engine.options.options import Options, ParamChoice
from streamvol.service.daemon import Additions, Daemon
from streamvol.service.dashboard.routes import TRUTH_PATH
from streamvol.service.demo.market import INSTRUMENTS, TRUTH_KEPT, Market
from streamvol.service.demo.printout import Line, Show, line_of, printout
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import Settings
from streamvol.service.web.http import Query, Reply, Route, json_reply

HISTORY_BARS = 3_000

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
        resolved = ResolvedSettings.of(msgspec.structs.replace(self._settings, sources=[source]))
        # The paper's search takes its model's parameters as known. The filter is told nothing.
        params = ParamChoice(per_bar={each.key: each.params for each in INSTRUMENTS})
        return replace(resolved, options=Options(params))

    def _history(self) -> Iterator[Bars]:
        """Made when the daemon asks, so that it ends after the kernels have been compiled."""
        yield Bars.of(self._market.open(time.time(), HISTORY_BARS))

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
        self._warm.set()
        try:
            with printout(address) as show:
                while True:
                    # The daemon drops a client that has been suspended for long.
                    with suppress(ConnectionClosed):
                        await self._subscribe(f"ws{address.removeprefix('http')}stream", show)
        except BrokenPipeError:
            self._daemon.stop()

    async def _subscribe(self, stream: str, show: Show) -> None:
        """Reads the daemon's results as any other program would."""
        async with connect(stream, proxy=None, ping_interval=None, close_timeout=1) as frames:
            async for frame in frames:
                latest = {r.symbol: r for r in msgspec.json.decode(frame, type=list[Result])}
                show([self._line(result) for result in latest.values()])

    def _line(self, result: Result) -> Line:
        recent = self._market.truth(result.symbol, _MOST_SECONDS_IN_A_FRAME)
        return line_of(result, recent.get(int(result.time.timestamp())))
