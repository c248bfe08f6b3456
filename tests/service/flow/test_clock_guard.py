import msgspec
import pytest

from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import DAY, MINUTE
from streamvol.engine.options.options import Options
from streamvol.service.flow.clock_guard import ClockGuard
from streamvol.store.notes import BARS_AHEAD, SourcedBar

NOON = 20_000 * DAY + 720 * MINUTE


class Desk:
    """Times are minutes from noon by the machine's clock."""

    def __init__(self, latest=None):
        self.now, self.refused = 0, []
        self.latest = {"A": latest}
        self.guard = ClockGuard(3600, clock=lambda: NOON + self.now * MINUTE)

    def send(self, *minutes, symbol="A"):
        bars = [Bar(SeriesKey(symbol, "1m"), NOON + minute * MINUTE, 1.0) for minute in minutes]
        taken, refused = self.guard.sort_out(
            [SourcedBar("feed", bar) for bar in bars], self._latest, Options()
        )
        self.refused += [rejection for _, rejection in refused]
        minutes = [(each.bar.time - NOON) // MINUTE for each in taken]
        if minutes:
            self.latest[symbol] = max(minutes)
        return minutes

    def _latest(self, key):
        minute = self.latest.get(key.symbol)
        return None if minute is None else NOON + minute * MINUTE


@pytest.mark.parametrize("latest", [None, -2])
@pytest.mark.parametrize("ahead", [3, 59])
def test_a_bar_stamped_ahead_costs_no_true_bar(latest, ahead, caplog):
    desk = Desk(latest)
    assert desk.send(ahead) == []
    for desk.now in range(70):
        assert desk.send(desk.now - 1) == [desk.now - 1]
    assert [rejection.reason for rejection in desk.refused] == ["future"]
    assert not caplog.text


@pytest.mark.parametrize("step", [1, 4])
def test_a_slow_clock_loses_no_bar_and_is_told_once(step, caplog):
    desk, taken = Desk(), []
    for desk.now in range(0, 9, step):
        taken += desk.send(desk.now + 9)
    assert taken == list(range(9, 18, step))
    assert desk.send(desk.now + 9, symbol="B") == [desk.now + 9]  # The lead is known by now.
    assert desk.guard.leads() == {"feed": 540}
    assert caplog.text.count("The clock is slow") == 1
    assert not desk.refused


def test_a_wrong_bar_is_refused_under_a_slow_clock_too():
    desk = Desk()
    assert desk.send(50, 9, 10, 11) == [9, 10, 11]
    assert len(desk.refused) == 1


def test_a_bar_that_nothing_contradicts_is_taken_when_its_time_comes():
    desk = Desk(-100)
    assert desk.send(5, -101) == [-101]  # A late bar says nothing of it.
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(desk.guard.held()), type=BARS_AHEAD.kind)
    desk.guard = ClockGuard(3600, stored, lambda: NOON + desk.now * MINUTE)
    assert not desk.guard.is_due()
    desk.now = 4
    assert desk.guard.is_due()
    assert (desk.send(), desk.guard.held()) == ([5], [])


def test_past_the_limit_even_a_bar_that_follows_is_refused():
    desk = Desk(60)
    assert desk.send(61, 62) == [61]
    assert "is in the future" in desk.refused[0].detail
