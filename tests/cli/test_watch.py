import asyncio
import json
import os
import pty
import signal
import subprocess
import termios
from contextlib import asynccontextmanager

import pytest

from streamvol.cli import watch_session
from streamvol.cli.main import main
from tests.support.daemon import STREAMVOL
from tests.support.mosquitto import Mosquitto
from tests.support.subscribers import made_up, stream_server
from tests.support.waiting import eventually, free_port


@asynccontextmanager
async def watching(*arguments, env=None, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE):
    command = [*STREAMVOL, "watch", *arguments]
    pipes = {"stdin": stdin, "stdout": stdout, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | (env or {}), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


async def ends_quietly(process):
    await eventually(lambda: process.poll() is not None)
    assert (process.returncode, process.stderr.read()) == (0, "")


async def test_it_prints_each_result_once_and_ends_with_its_reader_though_nothing_more_comes():
    async with (
        stream_server([made_up(1), made_up(1), made_up(2, "B"), made_up(2)]) as server,
        watching(server.url, "--symbol", "A", env={"STREAMVOL_TOKEN": "t0ken"}) as process,
    ):
        lines = [await asyncio.to_thread(process.stdout.readline) for _ in range(2)]
        assert [line[:25] for line in lines] == [f"2024-01-0{d}T00:00:00Z A 1d" for d in (2, 3)]
        assert server.clients[0].request.headers["Authorization"] == "Bearer t0ken"
        process.stdout.close()
        await ends_quietly(process)


async def test_it_is_quiet_when_its_reader_leaves_in_a_flood():
    frames = [[made_up(seq, f"S{number}") for number in range(500)] for seq in range(4)]
    async with stream_server(*frames) as server, watching(server.url) as process:
        await asyncio.to_thread(process.stdout.readline)
        process.stdout.close()
        await ends_quietly(process)


async def test_it_reads_a_broker_as_json_until_interrupted(tmp_path):
    with Mosquitto(tmp_path, passwords={"reader": "a/b@c"}) as broker, broker.client() as client:
        client.publish("volatility/1d/A", made_up(), retain=True)
        url = broker.url.replace("//", "//reader@")
        async with watching(url, "--json", env={"STREAMVOL_PASSWORD": "a/b@c"}) as process:
            assert json.loads(process.stdout.readline()) == made_up()
            process.send_signal(signal.SIGINT)
            await ends_quietly(process)


async def test_on_a_terminal_it_draws_a_table_and_leaves_the_terminal_as_it_was():
    ours, theirs = pty.openpty()
    before, drawn = termios.tcgetattr(theirs), bytearray()
    asyncio.get_running_loop().add_reader(ours, lambda: drawn.extend(os.read(ours, 65_536)))
    async with (
        stream_server([made_up(1, "[red]A\x1b]0;x\x07")]) as server,
        watching(server.url, env={"TERM": "xterm"}, stdin=theirs, stdout=theirs) as process,
    ):
        await eventually(lambda: b"16.0%" in drawn)
        os.write(ours, b"q")
        await ends_quietly(process)
    await eventually(lambda: b"\x1b[?1049l" in drawn, "the first screen to return")
    assert b"[red]A" in drawn
    assert b"\x1b]0" not in drawn
    assert termios.tcgetattr(theirs) == before
    asyncio.get_running_loop().remove_reader(ours)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("scheme", ["http", "mqtt"])
def test_an_address_where_nothing_listens_gets_one_line(scheme, monkeypatch, capfd):
    monkeypatch.setattr(watch_session, "FIRST_CONNECTION_SECONDS", 1.0)
    assert main(["watch", f"{scheme}://127.0.0.1:{free_port()}"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "cannot reach" in line
    assert "nothing is listening" in line
