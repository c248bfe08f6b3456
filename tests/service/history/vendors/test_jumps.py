import math

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY
from streamvol.service.history.vendors.coverage import Hole, TimeCoverage
from streamvol.service.history.vendors.fetcher import Followed
from streamvol.service.history.vendors.jumps import Jumps
from tests.support.series import market, unadjusted

MARKED = Bars.of(unadjusted(market(20), 18, 2.0)).rows
FALLEN = MARKED.copy()
FALLEN["split"] = 0
SPAN = Hole(MARKED["time"][18], MARKED["time"][18] + 1)


def test_only_a_large_move_of_a_newest_bar_with_no_split_is_a_jump():
    bars = [(0, 100, 0), (1, 105, 0), (2, 70, 0), (1, 200, 0), (3, 35, 2), (4, 350, 0)]
    jumps = Jumps("1d")
    assert [day for day, *rest in bars if jumps.saw(day * DAY, *rest)] == [2, 4]


def test_a_true_fall_is_asked_about_a_few_times():
    jumps, spans = Jumps("1d"), []
    jumps.look_at(FALLEN, SPAN)
    while jumps.times:
        spans.append(jumps.try_again())
        jumps.look_at(FALLEN, spans[-1])

    assert (spans, jumps.due) == ([SPAN] * 7, math.inf)


def test_a_jump_ends_with_its_split_and_an_old_one_in_history_is_not_asked_about():
    jumps = Jumps("1d")
    jumps.look_at(FALLEN, SPAN)
    jumps.look_at(MARKED, jumps.try_again())
    assert not jumps.times

    jumps.saw(SPAN.start + 30 * DAY, MARKED["close"][-1], 0)
    jumps.look_at(FALLEN, SPAN)
    assert not jumps.times


def test_a_price_that_always_jumps_is_asked_about_as_seldom_as_a_thin_market():
    key, jumps = SeriesKey("A", "1d"), Jumps("1d")
    series = Followed(key, "A", TimeCoverage("1d", -DAY), 10, jumps, empty_replies=50)
    delays = []
    for day in range(100):
        series.saw(day * DAY, 1.0 + day % 2, 0)
        delays.append(series.delay)
        series.empty_replies += 1

    assert (delays[1], delays[-1]) == (0, 900)
    assert jumps.try_again() == Hole(97 * DAY, 99 * DAY + 1)
