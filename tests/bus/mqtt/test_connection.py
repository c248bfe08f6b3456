import asyncio
import contextlib
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support.bus import bar, running_source
from tests.support.daemon import streamvol
from tests.support.mosquitto import Mosquitto

UNACCEPTABLE_VERSION = bytes([0x20, 2, 0, 1])


@pytest.fixture
async def older(tmp_path):
    """Mosquitto, and the URL of a door to it that answers MQTT 5 as a 3.1.1 broker must."""

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65_536):
                writer.write(data)

    async def door(reader, writer):
        hello = await reader.read(1000)
        if b"MQTT\x05" in hello:
            writer.write(UNACCEPTABLE_VERSION)
            writer.close()
            return
        answers, requests = await asyncio.open_connection("127.0.0.1", broker.port)
        requests.write(hello)
        await asyncio.gather(copy(reader, requests), copy(answers, writer))

    with Mosquitto(tmp_path) as broker:
        async with await asyncio.start_server(door, "127.0.0.1", 0) as server:
            yield broker, f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(older, tmp_path):
    _, url = older
    (tmp_path / "A.csv").write_text("time,close\n2024-01-02,5\n2024-01-03,6\n")
    async with running_source(url=url) as source:
        await source.state("up")
        await asyncio.to_thread(streamvol, "replay", tmp_path / "A.csv", "--to", url)
        await source.has_bars(2)
    assert source.closes == [5, 6]


async def test_a_version_that_was_asked_for_is_not_given_up(older):
    async with running_source(url=older[1], mqtt_version="5") as source:
        await source.state("refused", "Unsupported protocol version")


async def test_bars_sent_at_qos_0_or_2_arrive_too(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.client() as client:
        async with running_source(url=broker.url) as source:
            await source.state("up")
            for qos in (0, 1, 2):
                client.publish("bars", bar(qos), qos=qos)
                await source.has_bars(qos + 1)
    assert [bool(delivery.acknowledge) for delivery in source.deliveries] == [False, True, True]


def test_a_paho_that_ignores_the_brokers_keepalive_cannot_be_installed():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (paho,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "paho-mqtt")
    assert "2.1.0" not in paho.specifier


async def test_an_idle_link_stays_up_on_a_broker_with_a_shorter_keepalive(tmp_path):
    with Mosquitto(tmp_path, extra="max_keepalive 10\nlog_type all") as broker:
        async with running_source(url=broker.url, keepalive=60) as source:
            await source.until(lambda: "Received PINGREQ" in broker.log())
            assert (source.link.state, source.link.connections) == ("up", 1)
