import json
import re
import signal
import socket
import subprocess
import sys
import time

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from streamvol.bus.replay import paced
from streamvol.bus.websocket.feed_server import serve_feed
from streamvol.cli.main import main
from streamvol.data.bars import Bars, SeriesKey
from tests.support.bus import running_source
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import free_port, wait_until

CSV = """symbol,time,close,volume
A,2024-01-02,10.5,7
A,2024-01-03,11.5,
A,2024-01-04,12.5,9
B/C,2024-01-02,20.1,1
B/C,2024-01-03,21.1,2
"""


@pytest.fixture
def prices(tmp_path):
    (tmp_path / "prices.csv").write_text(CSV)
    return str(tmp_path / "prices.csv")


def test_series_reach_a_broker_interleaved_and_unretained(tmp_path, prices):
    with Mosquitto(tmp_path) as broker:
        with broker.client("bars/#") as client:
            assert main(["replay", prices, "--to", broker.url]) == 0
            wait_until(lambda: len(client.messages) == 5)
        with broker.client("bars/#") as later:
            later.publish("bars/end", "the end")
            assert wait_until(later.payloads) == [b"the end"]
    sent = [json.loads(payload) for payload in client.payloads()]
    assert [bar["close"] for bar in sent] == [10.5, 20.1, 11.5, 21.1, 12.5]
    assert sent[2] == {
        "symbol": "A",
        "interval": "1d",
        "time": "2024-01-03T00:00:00Z",
        "close": 11.5,
    }
    assert {(m.topic, m.qos) for m in client.messages} == {("bars/1d/A", 1), ("bars/1d/B%2FC", 1)}


def test_no_broker_is_one_line_and_status_1(prices, capsys):
    port = free_port()
    assert main(["replay", prices, "--to", f"mqtt://me:hush@127.0.0.1:{port}"]) == 1
    assert capsys.readouterr().err.splitlines()[-1] == (
        f"streamvol: mqtt://127.0.0.1:{port}: nothing is listening there (connection refused)"
    )


def test_a_refused_bar_is_a_failure(tmp_path, prices, capsys):
    with Mosquitto(tmp_path, acl="topic read #\n") as broker:
        assert main(["replay", prices, "--to", broker.url]) == 1
    assert "refused a message on bars/1d/A: Not authorized" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--to --serve is required"),
        (["--to", "ws://127.0.0.1:1"], "use --serve"),
        (["--to", "localhost"], "--to: must start with"),
        (["--serve", "127.0.0.1"], "is not like 127.0.0.1:9000"),
        (["--serve", ":0", "--rate", "nan"], "not a number of bars a second"),
    ],
)
def test_wrong_flags_are_refused(prices, capsys, flags, cause):
    assert main(["replay", prices, *flags]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.server
async def test_serving_plays_the_file_to_each_client_until_it_is_told_to_stop(prices):
    program = "import sys; from streamvol.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "replay", prices, "--serve", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(found[0] for line in server.stderr if (found := re.search("ws:[^;]+", line)))
            for _ in range(2):
                async with running_source(url=url) as source:
                    await source.has_bars(5)
                assert source.closes == [10.5, 20.1, 11.5, 21.1, 12.5]
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0


def test_a_port_in_use_is_one_line_and_status_1(prices, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["replay", prices, "--serve", f"127.0.0.1:{taken.getsockname()[1]}"]) == 1
    assert capsys.readouterr().err.endswith("Address already in use\n")


async def endless():
    while True:
        yield b" " * 100_000


async def test_the_feed_server_closes_over_a_client_that_reads_nothing_and_bars_browsers():
    async with serve_feed(endless) as url:
        with pytest.raises(InvalidStatus, match="403"):
            await connect(url, origin="http://page.example", proxy=None)
        stuck = await connect(url, origin=url.replace("ws", "http"), proxy=None)
        await stuck.recv()
        stuck.transport.pause_reading()
    stuck.transport.abort()


async def test_a_rate_is_never_exceeded():
    bars = Bars.from_columns([SeriesKey("A", "1s")], time=range(100), close=1.0)
    began, times = time.monotonic(), []
    async for batch in paced(bars, 400):
        times += batch.rows["time"].tolist()
        assert len(times) <= 400 * (time.monotonic() - began) + 2
    assert times == list(range(100))
