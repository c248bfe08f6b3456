import asyncio
import base64
import itertools
import json
import time
from http import HTTPStatus

from tests.support.bus import bar, running_source
from tests.support.certificates import Certificates
from tests.support.vendors import websocket_server
from tests.support.waiting import free_port


def sending(*frames):
    async def handler(socket):
        for frame in frames:
            await socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))
        await socket.wait_closed()

    return handler


async def test_text_and_binary_frames_hold_one_bar_or_many():
    frames = (bar(0), json.dumps([bar(1), bar(2)]).encode())
    async with websocket_server(sending(*frames)) as url, running_source(url=url) as source:
        await source.has_bars(3)
        await source.state("up")
    assert source.closes == [100, 101, 102]


async def test_thousands_of_bad_frames_do_not_cost_the_connection_or_a_bar():
    bad = ["", '{"close', b"\xff", "[" * 2000, " " * 20_000, bar(1, close=True), bar(1, time="x")]

    async def handler(socket):
        await socket.send(b"\xc3(", text=True)
        await socket.send(" " * 3_000_000)
        await sending(bar(0), *bad * 300, bar(2))(socket)

    async with (
        websocket_server(handler) as url,
        running_source(url=url, max_message_bytes=10_000) as source,
    ):
        await source.has_bars(2)
    assert (source.closes, len(source.rejections), source.link.connections) == ([100, 102], 2102, 1)


async def test_a_frame_too_large_to_hold_is_counted_and_costs_only_the_connection(monkeypatch):
    monkeypatch.setattr("streamvol.bus.websocket.dial.LARGEST_MESSAGE_BYTES", 1000)
    frames = iter([" " * 2000, bar(0)])
    async with (
        websocket_server(lambda socket: sending(next(frames))(socket)) as url,
        running_source(url=url) as source,
    ):
        await source.has_bars(1)
    assert [rejection.reason for rejection in source.rejections] == ["too_large"]


async def test_what_came_before_a_hang_up_is_delivered_to_a_slow_daemon():
    numbers = iter(range(100))

    async def handler(socket):
        for number in numbers:
            await socket.send(json.dumps(bar(number)))

    async with websocket_server(handler) as url, running_source(url=url) as source:
        source.has_room.clear()
        await source.until(lambda: source.link.last_message)
        source.has_room.set()
        await source.until(lambda: source.link.connections > 1)
    assert source.closes == list(range(100, 200))


async def test_an_absent_feed_is_down_and_a_feed_that_hangs_up_is_called_ever_less_often():
    async with running_source(url=f"ws://127.0.0.1:{free_port()}") as source:
        await source.state("down", "connection refused")
    calls = []

    async def hang_up(_):
        calls.append(time.monotonic())

    async with websocket_server(hang_up) as url, running_source(url=url) as source:
        await source.until(lambda: len(calls) >= 6)
    assert calls[5] - calls[4] >= 0.02 * 2**4


async def test_http_refusals_are_shown_retried_and_not_followed():
    statuses = iter([HTTPStatus.UNAUTHORIZED, HTTPStatus.FOUND, HTTPStatus.TOO_MANY_REQUESTS])
    requests, details = [], []

    def gate(connection, request):
        requests.append((time.monotonic(), request.path))
        details.append((source.link.state, source.link.detail[:28]))
        if status := next(statuses, None):
            response = connection.respond(status, "")
            response.headers["Location"] = "/elsewhere"
            response.headers["Retry-After"] = "1" if status == 429 else "soon"
            return response
        return None

    async with (
        websocket_server(sending(bar(0)), process_request=gate) as url,
        running_source(url=url) as source,
    ):
        await source.has_bars(1)
    assert details[1:] == [("refused", f"the server answered HTTP {n}") for n in (401, 302, 429)]
    assert {path for _, path in requests} == {"/"}
    assert requests[3][0] - requests[2][0] >= 1


async def test_secrets_reach_the_server_and_nothing_that_we_show(monkeypatch, caplog):
    caplog.set_level("DEBUG", "streamvol")
    caplog.set_level("DEBUG", "websockets.client")
    monkeypatch.setenv("TOKEN", "hush/token")
    heard = []

    async def echo(socket):
        headers = socket.request.headers
        heard[:] = socket.request.path, headers["Authorization"], headers["X-Key"]
        heard.append(await socket.recv())
        for text in heard:
            await socket.send(text)
            await socket.send(json.dumps(bar(0, time="x" * 45 + text)))
        await socket.close(4001, heard[0])

    settings = {
        "secrets": {"token": {"env": "TOKEN"}},
        "headers": {"X-Key": "Bearer hush-header"},
        "steps": [{"send": '{"op":"login","a":"hush-literal","b":"${token}"}'}],
    }
    async with websocket_server(echo) as url:
        url = url.replace("://", "://me:hush-password@") + "/feed?t=${token}&k=hush-query"
        async with running_source(url=url, **settings) as source:
            await source.state("refused", "4001")
    login = base64.b64encode(b"me:hush-password").decode()
    assert heard == [
        "/feed?t=hush%2Ftoken&k=hush-query",
        f"Basic {login}",
        "Bearer hush-header",
        '{"op":"login","a":"hush-literal","b":"hush/token"}',
    ]
    shown = f"{source.link} {source.rejections} {caplog.text}"
    assert len(source.rejections) >= 8
    assert "hush" not in shown
    assert login[:8] not in shown


async def test_wss_verifies_the_server_and_presents_a_certificate(tmp_path):
    pems = Certificates(tmp_path)
    mutual = {"ca": pems.ca, "certificate": pems.client_certificate, "key": pems.client_key}
    context = pems.server_context(require_certificate=True)
    async with websocket_server(sending(bar(0)), ssl=context) as url:
        async with running_source(url=url) as source:
            await source.state("refused", "certificate is not trusted")
        async with running_source(url=url, tls={"ca": pems.ca}) as source:
            await source.until(lambda: source.link.state in ("down", "refused"))
            assert not source.link.connections
        async with running_source(url=url, tls=mutual) as source:
            await source.has_bars(1)


async def test_a_proxy_variable_does_not_capture_loopback(monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ws_proxy", f"http://127.0.0.1:{free_port()}")
    async with websocket_server(sending(bar(0))) as url, running_source(url=url) as source:
        await source.has_bars(1)


async def test_silence_brings_a_new_connection_and_lasts_until_a_bar():
    sockets = []

    async def handler(socket):
        sockets.append(socket)
        await socket.wait_closed()

    async with websocket_server(handler) as url, running_source(url=url, silence=0.3) as source:
        await source.until(lambda: source.link.connections == 2)
        assert (source.link.state, source.link.detail) == ("silent", "no bar for over 0.3 s")
        await sockets[-1].send(json.dumps(bar(0)))
        await source.state("up")


async def test_a_dead_connection_is_found_by_pings(caplog):
    calls = itertools.count()

    async def deaf(socket):
        if next(calls) == 0:
            socket.transport.pause_reading()
            await source.until(lambda: source.link.connections > 1)
            socket.transport.abort()
        await socket.wait_closed()

    async with websocket_server(deaf) as url, running_source(url=url, keepalive=0.2) as source:
        await source.until(lambda: source.link.connections == 2)
    assert "stopped answering pings" in caplog.text


async def test_a_stalled_daemon_is_not_blamed_on_the_feed():
    frames = [json.dumps(bar(number)).ljust(50_000) for number in range(100)]
    limits = {"keepalive": 0.1, "silence": 0.5, "heartbeat": 0.5}
    async with (
        websocket_server(sending(*frames)) as url,
        running_source(url=url, **limits) as source,
    ):
        source.has_room.clear()
        await source.until(lambda: time.time() - (source.link.last_message or time.time()) > 0.8)
        assert source.link.state == "up"
        source.has_room.set()
        await source.has_bars(100)
    assert source.closes[:100] == list(range(100, 200))


async def test_a_source_is_not_up_until_the_reply_comes_and_does_not_wait_for_ever(monkeypatch):
    monkeypatch.setattr("streamvol.bus.websocket.source.CONNECT_TIMEOUT", 0.3)
    may_answer = asyncio.Event()

    async def handler(socket):
        async for _ in socket:
            if may_answer.is_set():
                await socket.send("welcome")
                await socket.send('{"ready": true}')

    steps = [{"send": "hello", "expect": "@ == 'welcome'"}, {"expect": "ready"}]
    async with websocket_server(handler) as url, running_source(url=url, steps=steps) as source:
        await source.state("down", "no reply that matches steps[0].expect")
        may_answer.set()
        await source.state("up")
    assert not source.rejections


async def test_a_passing_error_clears_with_the_next_bar(caplog):
    async with (
        websocket_server(sending({"error": "slow down"}, bar(0))) as url,
        running_source(url=url, format={"error": "error"}) as source,
    ):
        await source.has_bars(1)
        await source.state("up")
    assert "refused: the feed says: slow down" in caplog.text
    assert not source.rejections
