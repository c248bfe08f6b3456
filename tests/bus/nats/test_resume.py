import shutil

import pytest

from streamvol.bus.links.memory import Memory
from tests.support.bus import bar, running_source

A = "bars.1m.A"


@pytest.mark.parametrize(("remembers", "sent_since"), [(True, 3), (True, 30), (False, 3)])
async def test_no_bar_is_skipped_after_a_stream_loses_its_end(server, remembers, sent_since):
    (messages,) = server.folder.glob("**/STREAMVOL_BARS_0/msgs")
    synced, memory = server.folder / "synced", Memory()
    await server.send(A, *map(bar, range(10)))
    server.stop()
    shutil.copytree(messages, synced)
    server.start()
    await server.send(A, *map(bar, range(10, 20)))
    async with running_source("folder", memory, url=server.url) as source:
        await source.has_bars(20)
        async with server.client() as client:
            (consumer,) = await client.jetstream().consumers_info("STREAMVOL_BARS_0")
            while consumer.ack_floor.stream_seq < 20:
                (consumer,) = await client.jetstream().consumers_info("STREAMVOL_BARS_0")
    server.stop()
    shutil.rmtree(messages)
    synced.rename(messages)
    server.start()

    await server.send(A, *map(bar, range(20, 20 + sent_since)))
    memory = Memory.of(memory.stored()) if remembers else Memory()
    expected = list(range(120, 120 + sent_since))
    async with running_source("folder", memory, url=server.url) as source:
        await source.until(lambda: expected[-1] in source.closes)
    assert source.closes == (expected if remembers else [*range(100, 110), *expected])
    assert source.link.losses == 1

    await server.send(A, bar(99))
    async with running_source("folder", memory, url=server.url) as source:
        await source.has_bars(1)
    assert (source.closes, source.link.losses) == ([199], 0)
