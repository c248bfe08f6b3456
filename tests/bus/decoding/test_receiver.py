import asyncio
import json

import pytest

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.link import Link
from streamvol.bus.settings.secrets import Redactor
from tests.support.bus import bar, source_settings

DAY = 86_400


def intake_of(link, **settings):
    return Receiver(link, source_settings(url="ws://localhost", **settings), Backoff(), Redactor())


async def ignore(_):
    pass


async def test_a_flood_that_is_already_buffered_gives_other_tasks_their_turn():
    receiver, other = intake_of(Link("feed", "source")), asyncio.create_task(asyncio.sleep(0))
    for _ in range(100_000):
        await receiver.take(ignore, b"")
        if other.done():
            break
    assert other.done()


def test_by_default_a_long_weekend_is_not_silence_but_a_week_is(monkeypatch):
    now, link = [0.0], Link("feed", "source")
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    receiver = intake_of(link, interval="1d")
    receiver.connected()
    receiver.subscribed()
    now[0] = 5 * DAY
    assert (receiver.check_silence(), link.state) == (False, "up")
    now[0] = 7 * DAY
    assert (receiver.check_silence(), link.state) == (True, "silent")
    assert link.detail == "no bar for over 518,400 s"


async def test_among_messages_taken_together_only_bars_after_an_error_clear_it():
    link, error = Link("feed", "source"), (b'{"error": "no"}', "")
    good = json.dumps(bar(0)).encode(), ""
    receiver = intake_of(link, format={"error": "error"})
    receiver.connected()
    receiver.subscribed()
    await receiver.take_together(ignore, [good, error], None)
    assert link.state == "refused"
    await receiver.take_together(ignore, [error, good], None)
    assert link.state == "up"


@pytest.mark.parametrize(
    ("before", "then", "is_news", "is_later"),
    [
        ([bar(5)], [bar(5)], False, False),
        ([bar(4), bar(5)], [bar(4), bar(5)], False, False),
        ([bar(4), bar(5)], [bar(4, close=7.0)], False, False),
        ([bar(5)], [bar(5, close=7.0)], True, False),
        ([bar(5)], [bar(5), bar(6)], True, True),
        ([bar(5, time="2999-01-01")], [bar(6)], True, True),
    ],
    ids=["repeat", "snapshot", "old correction", "changed candle", "next", "after a wrong time"],
)
async def test_only_news_ends_a_silence(monkeypatch, before, then, is_news, is_later):
    now, link = [2e9], Link("feed", "source")
    for clock in ("time.monotonic", "time.time"):
        monkeypatch.setattr(clock, lambda: now[0])
    receiver = intake_of(link, silence=10)
    receiver.connected()
    receiver.subscribed()
    await receiver.take(ignore, json.dumps(before).encode())
    now[0] += 11
    assert receiver.check_silence()

    await receiver.take(ignore, json.dumps(then).encode())
    assert link.state == ("up" if is_news else "silent")
    assert [each.since for each in link.newest.values()] == [now[0] if is_later else 2e9]
    assert list(link.heard.values()) == [now[0]]
