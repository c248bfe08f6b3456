from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.intervals import DAY, HOUR
from streamvol.service.history.vendors.coverage import Hole, TimeCoverage


def test_only_a_missing_bar_is_a_hole():
    coverage = TimeCoverage("1d", 0)
    seen = [coverage.saw(time) for time in (0, DAY + 5 * HOUR, 2 * DAY + 4 * HOUR, 4 * DAY)]
    assert seen == [False, False, False, True]
    assert coverage.holes == [Hole(3 * DAY + 4 * HOUR, 4 * DAY)]


def test_months_of_any_length_follow_each_other():
    coverage = TimeCoverage("1mo", 0)
    assert not any(coverage.saw(days * DAY) for days in (31, 59, 90))


def test_a_cold_series_is_warmed_once_though_live_bars_come_meanwhile():
    coverage = TimeCoverage("1d", None)
    coverage.look_from(EARLIEST_TIME, now=100 * DAY)
    coverage.saw(102 * DAY)
    coverage.answered(1, 50 * DAY, 100 * DAY, last=99 * DAY)
    assert coverage.holes == [Hole(100 * DAY, 102 * DAY)]
    assert not coverage.is_cold


def test_what_a_lagging_vendor_has_not_served_is_still_wanted():
    coverage = TimeCoverage("1h", 0)
    coverage.saw(10 * HOUR)
    coverage.answered(1, EARLIEST_TIME, 7 * HOUR, last=3 * HOUR)
    assert (coverage.holes, coverage.whole_until) == ([Hole(7 * HOUR, 10 * HOUR)], 7 * HOUR)


def test_a_hole_longer_than_the_warm_bars_outlasts_the_warming():
    coverage = TimeCoverage("1d", 0)
    for start in (EARLIEST_TIME, coverage.end):
        coverage.look_from(start, now=100 * DAY)
    coverage.answered(2, 90 * DAY, 100 * DAY, last=99 * DAY)
    assert coverage.holes == [Hole(DAY, 90 * DAY)]
