"""Positions into the real daemon and its books out again, on each transport."""

import asyncio
import json
import signal
import subprocess
from contextlib import ExitStack

import pytest

from streamvol import subscribe
from tests.support.books import correlated
from tests.support.daemon import STREAMVOL, Daemon, streamvol
from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.waiting import PATIENCE

SIZE = 7_654_321


def book(name="main", size=None):
    held = f"positions = {{ A = {size} }}" if size else ""
    return f'[[books]]\nname = "{name}"\ninterval = "1d"\nlimit = 1000\n{held}\n'


def holding(size):
    return {"positions": {"A": size}}


@pytest.fixture
def flags(tmp_path):
    correlated(["A"], days=100).to_csv(tmp_path / "old.csv", index=False)
    return "--history", tmp_path / "old.csv", "--iterations", 20, "--state", tmp_path / "state"


class Bus:
    """A broker, and positions sent to it so that it keeps them."""

    def __init__(self, kind, folder, stack):
        self.is_nats = kind == "nats"
        self.server = stack.enter_context(NatsServer(folder) if self.is_nats else Mosquitto(folder))
        link = f'url = "{self.server.url}"' + ', mqtt_version = "3.1.1"' * (kind == "3.1.1")
        self.links = f"sources = [{{{link}}}, {{{link}, positions = true}}]\nsinks = [{{{link}}}]\n"

    async def send(self, name, *messages, retain=True):
        if self.is_nats:
            await self.server.send(f"positions.{name}", *messages)
        else:
            with self.server.client() as client:
                client.publish(f"positions/{name}", *messages, retain=retain)


@pytest.fixture(params=["mqtt", "3.1.1", "nats"])
async def bus(request, tmp_path):
    with ExitStack() as stack:
        bus = Bus(request.param, tmp_path, stack)
        if bus.is_nats:
            await bus.server.create_streams_of_release_0_2()
        yield bus


async def grosses_until(results, last):
    """Give each new gross exposure that comes, up to this one."""
    seen = []
    async with asyncio.timeout(PATIENCE):
        while last not in seen:
            seen.append((await anext(results)).gross)
    return list(dict.fromkeys(seen))


def holds(daemon, name="main"):
    return daemon.json(f"/api/risk?book={name}")["gross"]


async def settled(daemon, bus, size):
    """Wait for a message that follows whatever the broker had kept."""
    await bus.send("last", holding(size), retain=False)
    daemon.until(lambda: holds(daemon, "last") == size)


async def test_what_a_broker_kept_is_taken_once_and_undoes_nothing(bus, config, flags):
    base = bus.links + book("last")
    with Daemon(*config(base + book()), *flags) as daemon:
        daemon.ready()
        async with (
            subscribe(bus.server.url, books="main") as from_broker,
            subscribe(daemon.url, books="main") as from_daemon,
        ):
            await bus.send("main", holding(1))
            await bus.send("main", holding(2), retain=False)
            for results in (from_broker, from_daemon):
                await grosses_until(results, 2)
            config(base + book(size=3))
            daemon.reload()
            assert await grosses_until(from_broker, 3) == [3]
            daemon.restart(signal.SIGKILL).ready()
            await settled(daemon, bus, 1)
            assert holds(daemon) == 3

            daemon.stop(signal.SIGKILL)
            await bus.send("main", holding(4), holding(1))
            await bus.send("main", holding(f"{SIZE}"), retain=False)
            daemon.start()
            for results in (from_broker, from_daemon):
                assert set(await grosses_until(results, 1)) <= {3, 4, 1}
            daemon.reaches(1, "rejected_total", reason="bad_positions")

        # Books that are added later: one with no positions of its own, and one with newer ones.
        await bus.send("bare", holding(5))
        await bus.send("own", holding(6))
        await settled(daemon, bus, 2)
        config(base + book(size=3) + book("bare") + book("own", 7))
        daemon.reload()
        daemon.until(lambda: holds(daemon, "bare") == 5)
        await settled(daemon.ready(), bus, 3)
        assert [holds(daemon, name) for name in ("main", "own")] == [1, 7]
        assert str(SIZE) not in daemon.log + daemon.get("/api/rejections")[1]


@pytest.mark.parametrize("bus", ["nats"], indirect=True)
async def test_on_nats_a_new_folder_takes_the_last_positions_and_its_news_is_published(
    bus, config, flags, tmp_path
):
    with Daemon(*config(bus.links + book()), *flags) as daemon:
        daemon.ready()
        async with subscribe(bus.server.url, books="main") as results:
            for size in range(1, 6):
                await bus.send("main", holding(size))
                await grosses_until(results, size)
            daemon.stop()
            await bus.send("main", holding(6), holding(7))
            daemon.arguments[-1] = str(tmp_path / "new")
            daemon.start()
            assert 6 not in await grosses_until(results, 7)


def test_positions_from_a_replaced_websocket_reach_watch_and_the_metrics(config, flags):
    with Feed() as feed:
        source = f'sources = [{{ url = "{feed.url}", positions = true }}]\n'
        with Daemon(*config(source + book()), *flags) as daemon:
            daemon.ready()
            config(source.replace("true", "true, keepalive = 30") + book())
            daemon.reload()
            feed.send(json.dumps({"book": "main", "positions": {"A": SIZE, "SECRET": 1}}))
            daemon.reaches(1, "book_over_limit", book="main")
            (result,), page = daemon.json("/api/books"), daemon.get("/metrics")[1]
            for forecast in result["forecasts"]:
                shown = daemon.metric("book_value_at_risk", horizon=str(forecast["h"]))
                assert shown == forecast["value_at_risk"]
            counts = ("members", "missing_members", "incomplete", "limit")
            assert [daemon.metric(f"book_{name}") for name in counts] == [2, 1, 1, 1000]
            command = [*STREAMVOL, "watch", daemon.url, "--book", "main"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
                line = watch.stdout.readline()
                clients = daemon.metric("stream_clients")
                watch.terminate()
    assert f"limit=1000 gross={SIZE + 1} " in line
    assert "missing=SECRET" in line
    assert clients == 1
    assert "SECRET" not in page + daemon.log


@pytest.mark.server
def test_positions_from_a_pipe_give_the_last_line(config, flags):
    settings = 'sources = [{ url = "-", positions = true }]\nsinks = [{ url = "-" }]\n' + book()
    lines = [json.dumps(holding(size) | {"book": "main"}) for size in (1, str(SIZE), 2)]
    done = streamvol(
        "run", *config(settings), *flags, "--listen", "127.0.0.1:0", input="\n".join(lines)
    )
    assert json.loads(done.stdout.splitlines()[-1])["gross"] == 2
    assert "(bad_positions): line 2" in done.stderr
