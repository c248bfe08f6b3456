import asyncio

import pytest

from streamvol.bus.connect import open_sources, prepare_sources
from streamvol.bus.links.memory import Memory
from streamvol.bus.mqtt.session import client_id
from tests.support.bus import Running, bar, running_source, source_settings
from tests.support.mosquitto import Mosquitto

A, B, C = "a/+/x", "b/#", "c"
both_versions = pytest.mark.parametrize("version", ["5", "3.1.1"])


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def send(broker, topic, *numbers):
    with broker.client() as client:
        client.publish(topic, *map(bar, numbers))


async def run_once(memory, **settings):
    """Returns the memory as the next run finds it."""
    async with running_source("folder", memory, **settings) as source:
        await source.state("up")
    assert source.link.losses == 0
    return Memory.of(memory.stored())


async def run_as_released(broker, topics, name=None, **settings):
    name = name or f"{broker.url}/{','.join(topics)}"
    released_id = client_id("folder", f"source {name}")
    await run_once(Memory(), url=broker.url, topics=topics, client_id=released_id, **settings)
    return Memory(earlier_names=[])


@pytest.mark.parametrize("change", [{"topics": [A, B]}, {"topics": [A], "name": "new"}])
async def test_a_change_of_topics_or_name_keeps_the_session(broker, change):
    memory = await run_once(Memory(), url=broker.url, topics=[A])
    send(broker, "a/1/x", *range(10))
    async with running_source("folder", memory, url=broker.url, **change) as source:
        await source.has_bars(10)
    assert source.link.losses == 0


@both_versions
@pytest.mark.parametrize("topics", [[A, C], [A, B, C]])
async def test_a_session_of_the_release_is_taken_up_even_as_topics_are_added(
    broker, topics, version
):
    memory = await run_as_released(broker, [A, C], mqtt_version=version)
    settings = {"url": broker.url, "topics": topics, "mqtt_version": version}
    for first in (0, 10):
        send(broker, C, *range(first, first + 10))
        async with running_source("folder", memory, **settings) as source:
            await source.has_bars(10)
            await source.state("up")
        assert (source.closes[0], source.link.losses) == (100 + first, 0)
        memory = Memory.of(memory.stored())


async def test_a_session_of_the_release_that_cannot_be_found_is_a_loss(broker):
    memory = await run_as_released(broker, [A, B])
    async with running_source("folder", memory, url=broker.url, topics=[A, C]) as source:
        await source.state("up")
    assert source.link.losses == 1


@both_versions
@pytest.mark.parametrize("released", [False, True])
async def test_a_topic_that_was_taken_out_is_unsubscribed(broker, released, version):
    settings = {"name": "feed", "mqtt_version": version}
    if released:
        memory = await run_as_released(broker, [A, B], **settings)
    else:
        memory = await run_once(Memory(), url=broker.url, topics=[A, B], **settings)
    send(broker, "a/1/x", 0)
    async with running_source("folder", memory, url=broker.url, topics=[B], **settings) as source:
        await source.state("up")
        send(broker, "b", 1)
        await source.has_bars(1)
    assert source.closes == [101]
    # With no memory nothing is left out, so this shows what the broker still sends.
    send(broker, "a/2/x", 2)
    send(broker, "b", 3)
    async with running_source("folder", url=broker.url, topics=[B], **settings) as source:
        await source.until(lambda: 103 in source.closes)
    assert source.closes == [103]


async def test_sources_keep_their_own_sessions_and_one_left_over_is_named(broker, caplog):
    def ids(memory, *topics):
        open_sources(
            prepare_sources([source_settings(url=broker.url, topics=t) for t in topics]),
            "folder",
            memory,
        )
        return [session.client_id for session in memory.sessions]

    memory = await run_once(Memory(), url=broker.url, topics=[A])
    of_a, of_b = ids(memory, [A], [B])
    assert ids(memory, [B, C], [A, "d"]) == [of_b, of_a]
    assert not caplog.text
    assert ids(memory, [B, C]) == [of_b]
    assert f"no source takes up the session of {broker.url}/{A},d" in caplog.text


async def test_a_shorter_session_than_was_asked_for_is_shown(broker, caplog):
    async def copy(reader, writer):
        while data := await reader.read(65_536):
            writer.write(data)
        writer.close()

    async def door(reader, writer):
        """Mosquitto never shortens one, so an hour's expiry is added to its answer."""
        answers, requests = await asyncio.open_connection("127.0.0.1", broker.port)
        requests.write(await reader.read(1000))
        kind, length, flags, code, size, *properties = await answers.read(1000)
        expiry = [0x11, *(3600).to_bytes(4)]
        writer.write(bytes([kind, length + 5, flags, code, size + 5, *expiry, *properties]))
        await asyncio.gather(copy(reader, requests), copy(answers, writer))

    async with await asyncio.start_server(door, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with running_source("folder", url=url) as source:
            await source.state("up")
    assert "keeps our session for 3,600 s" in caplog.text
    assert source.link.session_expiry == 3600


async def test_bars_that_wait_on_a_topic_which_moves_to_another_source_still_come(broker):
    memory = await run_once(Memory(), url=broker.url, topics=[A, B, C])
    send(broker, C, 0)
    settings = [source_settings(url=broker.url, topics=topics) for topics in ([A, B], [C])]
    source = Running(open_sources(prepare_sources(settings), "folder", memory)[0])
    async with source.run(source.part.run(source.deliver)):
        await source.has_bars(1)


async def test_a_session_of_the_release_is_found_by_the_name_that_it_had(broker):
    memory = await run_as_released(broker, [A, B])
    send(broker, "b", 0)
    name = f"{broker.url}/{A},{B}"
    async with running_source("folder", memory, url=broker.url, topics=[B], name=name) as source:
        await source.has_bars(1)
