import os
import pty
import re
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest

from streamvol.service.demo.market import INSTRUMENTS
from streamvol.service.demo.stage import BARS_FROM_THE_FEED
from tests.support.daemon import STREAMVOL, Daemon, streamvol
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.server


@contextmanager
def demo_writing_to(output, port=0, **environment):
    command = [*STREAMVOL, "demo", "--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(
        command, stdout=output, stderr=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_it_prints_its_address_and_live_estimates_until_it_is_stopped(how):
    with Daemon(command="demo") as demo:
        demo.ready().until(lambda: demo.log.count(" TURBULENT ") >= 2, "a live estimate")
        demo.until(lambda: re.search(r"book=long-short value_at_risk=\d+ ", demo.log), "the book")
        results, status = demo.json("/api/series"), demo.json("/api/status")
        assert demo.stop(how) == 0

    assert f"Dashboard: {demo.url}/" in demo.log
    assert "Traceback" not in demo.log
    assert "\x1b" not in demo.log
    assert [(each["symbol"], each["status"]) for each in results] == [
        (each.symbol, "ok") for each in INSTRUMENTS
    ]
    assert status["ready"]
    assert status["bars"] >= len(INSTRUMENTS)
    assert status["rejected"] == {}
    volatilities = [each["filter"]["sigma_annual"] for each in results]
    assert max(volatilities) > 10 * min(volatilities)


def test_a_signal_does_not_wait_for_the_first_compilation(tmp_path):
    with Daemon(command="demo", env={"NUMBA_CACHE_DIR": str(tmp_path)}) as demo:
        demo.unready("compiling")
        assert demo.stop(signal.SIGINT) == 0
    assert not list(tmp_path.rglob("advance*.nbc"))


def test_on_a_terminal_it_draws_a_table_and_gives_the_cursor_back():
    ours, theirs = pty.openpty()
    screen = bytearray()

    def shows(text, times):
        screen.extend(os.read(ours, 65536))
        return screen.count(text) >= times

    with demo_writing_to(theirs, TERM="xterm", COLUMNS="80", LINES="24") as demo:
        wait_until(lambda: shows(b"TURBULENT", 2), "two tables")
        wait_until(lambda: shows(b"Book long-short", 1), "the book")
        demo.send_signal(signal.SIGINT)
        wait_until(lambda: shows(b"\x1b[?25h", 1), "the cursor")
        assert demo.wait(PATIENCE) == 0
    os.close(ours)
    os.close(theirs)
    assert b"Dashboard: http://127.0.0.1:" in screen
    assert b"Truth" in screen
    assert "…".encode() not in screen


def test_it_stops_quietly_when_its_reader_leaves():
    with demo_writing_to(subprocess.PIPE) as demo:
        assert demo.stdout.readline().startswith("Dashboard: ")
        demo.stdout.close()
        assert demo.wait(PATIENCE) == 0
        assert "Traceback" not in demo.stderr.read()


def test_a_reader_that_reads_nothing_does_not_hold_up_the_daemon():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    os.write(writing, bytes(2**22))  # As much of it as fills the pipe.
    os.set_blocking(writing, True)
    client = Daemon()
    with demo_writing_to(writing, client.port) as client.process:
        client.reaches((BARS_FROM_THE_FEED + 2) * len(INSTRUMENTS), "bars_total")
        client.process.terminate()
        assert client.process.wait(PATIENCE) == 0
    os.close(reading)
    os.close(writing)


def test_an_address_that_cannot_be_used_is_refused_in_a_line():
    assert "is not HOST:PORT" in streamvol("demo", "--listen", "nowhere", status=2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        refusal = streamvol("demo", "--listen", address, status=1).stderr
    assert refusal.splitlines()[-1].startswith(f"streamvol: cannot listen on {address}")
