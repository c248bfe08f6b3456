"""Two real daemons share a real server, and every fault leaves the backfill's numbers."""

import asyncio
import signal
from collections import defaultdict
from datetime import datetime
from urllib.parse import unquote

import numpy as np
from pyarrow import feather

from streamvol.bus.nats.layout import RESULT_STREAM
from streamvol.bus.replay import broker_endpoint, in_time_order, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.daemon import Daemon, streamvol
from tests.support.waiting import PATIENCE
from tests.support.walks import write_walks

SYMBOLS = ["BRK.B", "EUR USD", "*", ">", "100%", "%2E", "BTC/USD", "日経", "A", "B", "C", "D"]
QUICK = ("--iterations", 2000)


def flat(result):
    """A message as a backfill's row."""
    row = {name: value for name, value in result.items() if name not in ("schema", "revision")}
    for prefix, part in (
        ("filter_", dict(row.pop("filter"))),
        ("", {"forecasts": row.pop("forecasts")}),
    ):
        for forecast in part.pop("forecasts"):
            row |= {f"{prefix}{k}_h{forecast['h']}": v for k, v in forecast.items() if k != "h"}
        row |= {prefix + name: value for name, value in part.items()}
    return row | {"time": datetime.fromisoformat(row["time"]), "flags": ",".join(row["flags"])}


async def test_a_kill_a_move_to_an_empty_disk_and_a_server_restart_change_nothing(server, tmp_path):
    prices = write_walks(tmp_path / "prices.arrow", SYMBOLS, 400)
    streamvol("backfill", prices, "--out", tmp_path / "expected.arrow", *QUICK)
    bars = in_time_order(read_prices([str(prices)], ReadOptions()).bars)
    quarters = [bars[part] for part in np.array_split(np.arange(len(bars)), 4)]
    endpoint = broker_endpoint(SinkSettings(url=server.url))

    def daemon(folder, share):
        links = ("--source", f"{server.url}/{share}", "--sink", server.url)
        return Daemon(*links, "--state", tmp_path / folder, *QUICK)

    async def stored(count):
        async with asyncio.timeout(PATIENCE):
            while await server.count(RESULT_STREAM) < count:
                await asyncio.sleep(0.01)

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
            counts = [each.metric("bars_total") for each in (steady, heir)]
            assert (steady.stop(), heir.stop()) == (0, 0)

    assert min(counts) > 0
    assert sum(counts) == len(bars)
    live, expected = defaultdict(list), defaultdict(list)
    for subject, result in await server.stored(RESULT_STREAM):
        _, _, symbol = subject.split(".")
        live[unquote(symbol)].append(flat(result))
    for row in feather.read_table(tmp_path / "expected.arrow").to_pylist():
        expected[row["symbol"]].append(row)
    assert sorted(live) == sorted(SYMBOLS)
    assert live == expected
