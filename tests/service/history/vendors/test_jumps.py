import math

from streamvol.data.bars import Bars
from streamvol.data.intervals import DAY
from streamvol.service.history.vendors.coverage import Hole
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
