import asyncio
import subprocess
import sys

import pytest

from streamvol import Result, StreamvolError, subscribe
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto
from tests.support.series import as_json, expected_results, market
from tests.support.subscribers import made_up, stream_server, take
from tests.support.waiting import eventually


async def test_both_ways_give_a_real_daemons_results_once_across_its_restart(tmp_path, caplog):
    caplog.set_level("INFO", "streamvol.client")
    bars = market(30, ("A,B &é", "A"))
    bars.insert(41, bars[40]._replace(close=99.0))
    expected = [result for result in expected_results(bars) if result["symbol"] == "A,B &é"]
    assert [result["revision"] for result in expected].count(1) == 1
    config = tmp_path / "settings.toml"
    config.write_text('http.token = "open sesame"')

    async def subscribed(times):
        await eventually(lambda: caplog.text.count(": subscribed") == times)

    with Feed() as feed, Mosquitto(tmp_path) as broker:
        flags = ("--source", feed.url, "--sink", broker.url, "--state", tmp_path / "state")
        with Daemon("--config", config, *flags, token="open sesame") as daemon:
            daemon.ready()
            with pytest.raises(StreamvolError, match="needs the right token"):
                await take(subscribe(daemon.url), 1)
            async with (
                subscribe(daemon.url, ["A,B &é"], token="open sesame") as direct,
                subscribe(broker.url, ["A,B &é"]) as brokered,
            ):
                both = asyncio.gather(take(direct, 31), take(brokered, 31))
                await subscribed(2)
                feed.send(as_json(bars[:30]))
                await asyncio.to_thread(daemon.reaches, 30, "published_total")
                await asyncio.to_thread(lambda: daemon.restart().ready())
                await subscribed(3)
                feed.send(as_json(bars[30:]))
                for results in await both:
                    assert all(type(result) is Result for result in results)
                    assert [result.to_dict() for result in results] == expected


async def test_fields_and_flags_from_a_later_version_are_no_trouble():
    later = made_up(flags=["new"], extra={"deep": [1]})
    later["filter"]["skew"] = later["filter"]["forecasts"][0]["level"] = 0.5
    async with stream_server([later]) as server, subscribe(server.url) as results:
        assert (await take(results, 1))[0].to_dict() == made_up(flags=["new"])


@pytest.mark.parametrize("later", [made_up(schema=2), {"schema": 2}], ids=["alike", "unlike"])
async def test_a_later_schema_raises_rather_than_be_misread(later):
    async with stream_server([later]) as server:
        with pytest.raises(StreamvolError, match=r"schema 2.*upgrade"):
            await take(subscribe(server.url), 1)


async def test_strays_are_skipped_with_few_warnings(caplog):
    strays = [7, {}, made_up(close="high"), made_up(time="2030-01-01T00:00:00")] * 30
    async with (
        stream_server([made_up(1), *strays, made_up(2)]) as server,
        subscribe(server.url) as results,
    ):
        assert [result.seq for result in await take(results, 2)] == [1, 2]
    assert caplog.text.count("not a result") == 3


async def test_breaking_out_of_a_bare_loop_closes_the_connection():
    async with stream_server([made_up()]) as server:
        async for _ in subscribe(server.url):
            break
        await eventually(lambda: server.clients[0].close_code)


async def test_closing_ends_a_loop_that_is_waiting():
    async def gather(results):
        return [result async for result in results]

    async with stream_server([]) as server:
        async with subscribe(server.url) as results:
            waiting = asyncio.create_task(gather(results))
            await eventually(lambda: server.clients)
        assert await waiting == []


def test_importing_it_loads_nothing_heavy():
    code = "import sys; from streamvol import Result, subscribe; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "streamvol.client" in loaded
    assert not {"numba", "pandas", "pyarrow"} & set(loaded)


async def test_a_series_that_was_removed_may_start_again(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker, broker.client() as daemon:
        topic, early, late = "volatility/1d/A%2FB", made_up(1, "A/B"), made_up(9, "A/B")
        daemon.publish(topic, late, retain=True)
        async with subscribe(broker.url) as results:
            assert (await take(results, 1))[0].seq == 9
            daemon.publish(topic, made_up(2, "A/B"), b"", early, retain=True)
            assert (await take(results, 1))[0].seq == 1
    assert "not a result" not in caplog.text
