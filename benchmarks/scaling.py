"""What a bar costs a durable daemon and its NATS server: the inputs of docs/guides/scaling.md."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import Row, print_table
from streamvol.bus.nats.layout import RESULT_STREAM, bar_stream
from streamvol.bus.replay import broker_endpoint, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import SECOND
from tests.support.daemon import Daemon
from tests.support.nats import NatsServer

SERIES = 2_000
WARMING, TIMED = 15, 30  # Bars of each series.
MORE_SERIES = 20_000
PARTITIONS = 4

_START = 1_750_000_000 * SECOND


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, NatsServer(name, PARTITIONS) as server:
        asyncio.run(server.create_streams())
        links = ("--source", server.url, "--sink", server.url)
        with Daemon(*links, "--state", Path(name, "state"), "--threads", 1) as daemon:
            yield from asyncio.run(_costs(server, daemon.ready()))


async def _costs(server: NatsServer, daemon: Daemon) -> list[Row]:
    ours, theirs = psutil.Process(daemon.process.pid), psutil.Process(server.process.pid)
    bars, timed = _market("S", SERIES, WARMING + TIMED), SERIES * TIMED
    await _play(server, ours, bars[:-timed])

    before = _used(ours, theirs), await _stored(server)
    seconds = await _play(server, ours, bars[-timed:])
    daemon_cpu, server_cpu = (_used(ours, theirs) - before[0]) / timed
    bar_bytes, result_bytes = (await _stored(server) - before[1]) / timed

    base = ours.memory_info().rss
    await _play(server, ours, _market("T", MORE_SERIES, 2))
    each = (ours.memory_info().rss - base) / MORE_SERIES
    return [
        Row(
            f"CPU of a bar through NATS, one a message, {SERIES:,} series of 1s",
            "The server's CPU for it",
            daemon_cpu / server_cpu,
            f"{daemon_cpu * 1e6:.0f} and {server_cpu * 1e6:.0f} µs; {timed / seconds:,.0f} bars/s",
        ),
        Row(
            "A result stored in JetStream",
            "Its bar",
            result_bytes / bar_bytes,
            f"{result_bytes:,.0f} and {bar_bytes:,.0f} bytes",
        ),
        Row(
            "Memory for each new series of 1s, after two bars",
            "1 kB",
            each / 1e3,
            f"{MORE_SERIES:,} series, above {base / 1e6:.0f} MB with {SERIES:,}",
            at_most=40,
        ),
    ]


def _market(prefix: str, series: int, seconds: int) -> Bars:
    returns = np.random.default_rng(0).normal(0, 1e-4, (seconds, series))
    close = (100 * np.exp(returns.cumsum(axis=0))).round(4).ravel()
    return Bars.from_columns(
        [SeriesKey(f"{prefix}{number}", "1s") for number in range(series)],
        series=np.tile(np.arange(series), seconds),
        time=_START + SECOND * np.arange(seconds).repeat(series),
        volume=np.full(len(close), 1000.0),
        **dict.fromkeys(("open", "high", "low", "close"), close),
    )


async def _play(server: NatsServer, daemon: psutil.Process, bars: Bars) -> float:
    """Seconds to clear bars that were stored while the daemon was paused."""
    goal = await server.count(RESULT_STREAM) + len(bars)
    daemon.suspend()
    await play_to_broker(bars, broker_endpoint(SinkSettings(url=server.url)), None)
    daemon.resume()
    start = time.perf_counter()
    while await server.count(RESULT_STREAM) < goal:
        assert time.perf_counter() - start < 300, "the daemon has stopped"
        await asyncio.sleep(0.1)
    return time.perf_counter() - start


def _used(*processes: psutil.Process) -> np.ndarray:
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def _stored(server: NatsServer) -> np.ndarray:
    """Bytes of bars, and of results."""
    async with server.client() as client:
        sizes = {info.config.name: info.state.bytes for info in await client.jsm().streams_info()}
    return np.array([sum(sizes[bar_stream(n)] for n in range(PARTITIONS)), sizes[RESULT_STREAM]])


if __name__ == "__main__":
    print_table(measure())
