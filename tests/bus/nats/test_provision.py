import socket

import pytest

from streamvol.bus.nats.provision import StreamLimits
from streamvol.common.errors import InputError, StreamvolError
from tests.support.bus import bar, running_source
from tests.support.nats import NatsServer


@pytest.mark.parametrize("partitions", [None, 1, 3, 40])
async def test_the_streams_fit_the_mapping_and_hold_no_probe(tmp_path, partitions):
    with NatsServer(tmp_path, partitions) as server:
        first, again = await server.create_streams(), await server.create_streams()
    assert (first.created, again.created) == ((partitions or 1) + 3, 0)
    assert first.is_mapped == (partitions is not None)
    assert [partition.messages for partition in again.partitions] == [0] * (partitions or 1)


async def test_only_the_limits_that_are_given_change(server):
    await server.create_streams(StreamLimits(bar_days=2))
    await server.create_streams(StreamLimits(results_kept=7))
    async with server.client() as client:
        streams = {info.config.name: info.config for info in await client.jsm().streams_info()}
    results = streams.pop("STREAMVOL_RESULTS")
    risk, positions = streams.pop("STREAMVOL_RISK"), streams.pop("STREAMVOL_POSITIONS")
    assert (risk.max_msgs_per_subject, risk.max_age) == (7, 0)
    assert (positions.max_msgs_per_subject, positions.max_age) == (100, 0)
    assert (results.max_msgs_per_subject, results.max_age) == (7, 0)
    assert {(bars.max_msgs_per_subject, bars.max_age) for bars in streams.values()} == {
        (-1, 172_800)
    }


@pytest.mark.parametrize("partitions", [None, 2, 8])
async def test_a_changed_mapping_is_refused(server, partitions):
    server.stop()
    server.configure(partitions)
    server.start()
    with pytest.raises(InputError, match="made for 4 partitions"):
        await server.create_streams()


async def test_streams_of_a_newer_format_are_left_alone(server):
    async with server.client() as client:
        config = (await client.jsm().stream_info("STREAMVOL_BARS_0")).config
        await client.jsm().update_stream(config.evolve(description="streamvol format 2"))
    with pytest.raises(StreamvolError, match="newer streamvol"):
        await server.create_streams()
    async with running_source(url=server.url) as source:
        await source.state("refused", "newer streamvol")


async def test_it_shows_who_holds_each_partition_and_how_far_behind(server):
    await server.send("bars.1m.A", *map(bar, range(5)))
    async with running_source(url=f"{server.url}/0") as source:
        source.acknowledging = False
        await source.has_bars(5)
        layout = await server.create_streams()
    assert layout.partitions[:2] == [(5, socket.gethostname(), 5), (0, None, None)]
