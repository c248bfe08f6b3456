"""Two real daemons share a real server, and every fault leaves the backfill's numbers."""

import asyncio
import random
import signal
from collections import defaultdict
from urllib.parse import unquote

import numpy as np

from streamvol.bus.nats.layout import RESULT_STREAM
from streamvol.bus.replay import broker_endpoint, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options
from tests.support.daemon import Daemon
from tests.support.series import expected_results, market, roughened, unrevised
from tests.support.waiting import PATIENCE

SYMBOLS = ["BRK.B", "EUR USD", "*", ">", "100%", "%2E", "BTC/USD", "日経", "A", "B", "C", "D"]
QUICK, OPTIONS = ("--iterations", 2000), Options(iterations=2000)


async def test_a_kill_a_move_to_an_empty_disk_and_a_server_restart_change_nothing(server, tmp_path):
    sent = roughened(market(400, SYMBOLS, "1m"), random.Random(0), delay=50 * len(SYMBOLS))
    bars = Bars.of(sent)
    quarters = [bars[part] for part in np.array_split(np.arange(len(bars)), 4)]
    endpoint = broker_endpoint(SinkSettings(url=server.url))

    def daemon(folder, share):
        links = ("--source", f"{server.url}/{share}", "--sink", server.url)
        return Daemon(*links, "--state", tmp_path / folder, *QUICK)

    async def stored(count):
        async with asyncio.timeout(PATIENCE):
            while await server.count(RESULT_STREAM) < count:
                await asyncio.sleep(0.05)  # Each count makes a connection.

    async def kill_under_load(victim, quarter):
        playing = asyncio.create_task(play_to_broker(quarters[quarter], endpoint, 1000))
        await stored(len(quarters[0]) * (quarter + 0.2))
        victim.stop(signal.SIGKILL)
        await playing

    with daemon("steady", "0/2") as steady, daemon("doomed", "1/2") as doomed:
        steady.ready(), doomed.ready()
        await kill_under_load(doomed, 0)
        doomed.start().ready()
        await kill_under_load(doomed, 1)
        with daemon("empty", "1/2") as heir:
            heir.ready()
            await play_to_broker(quarters[2], endpoint, None)
            server.kill()
            server.start()
            await play_to_broker(quarters[3], endpoint, None)
            await stored(len(bars))
            counts = [
                each.metric("bars_total") + each.metric("corrections_total")
                for each in (steady, heir)
            ]
            assert (steady.stop(), heir.stop()) == (0, 0)

    assert min(counts) > 0
    assert sum(counts) == len(bars)
    live, expected = defaultdict(list), defaultdict(list)
    for subject, result in await server.stored(RESULT_STREAM):
        _, _, symbol = subject.split(".")
        live[unquote(symbol)].append(result)
    for result in expected_results(sent, OPTIONS):
        expected[result["symbol"]].append(result)
    assert sorted(live) == sorted(SYMBOLS)
    assert live == expected
    final = {(bar.key, bar.time): bar for bar in sorted(sent, key=lambda bar: bar.time)}
    backfill = {result["symbol"]: result for result in expected_results(final.values(), OPTIONS)}
    assert unrevised(live[symbol][-1] for symbol in backfill) == list(backfill.values())
