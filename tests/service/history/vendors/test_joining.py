import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamvol.data.bars import PARTIAL, Bars
from streamvol.data.intervals import DAY, HOUR
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.history.vendors.joining import joined
from tests.support.series import in_new_shares, market, unadjusted

TRUE = market(40)  # In the first shares.


def rows_of(bars):
    return Bars.of(bars).rows


def unmarked(bars):
    return [bar._replace(split=0.0) for bar in bars]


def join(held, theirs):
    return joined(rows_of(held), rows_of(theirs), np.ones(len(theirs), bool), DAY)


def splits_in(rows):
    places = (rows["time"] - TRUE[0].time) // DAY
    return {int(at): split for at, split in zip(places, rows["split"], strict=True) if split}


def returns_after(held, news):
    """Those of a series that has taken the bars as history."""
    by_time = {row["time"]: row for row in (*news.bars, *rows_of(held), *news.found)}
    bars = Bars([TRUE[0].key], np.array([by_time[time] for time in sorted(by_time)]))
    return Engine(Options(iterations=1), threads=1).process(bars).results.rows["change"][1:]


@settings(max_examples=300)
@given(
    st.sampled_from([1.25, 1.5, 2.0, 7.0, 50.0, 0.1, 1 / 15]),
    st.integers(2, 39),
    st.tuples(st.integers(0, 40), st.integers(0, 40)).map(sorted),
    st.integers(0, 6),
    st.booleans(),
)
def test_any_hole_joins_with_true_returns(split, at, hole, unserved, is_given):
    """The vendor has yet to serve the last few bars, of which we may hold some."""
    raw = unadjusted(TRUE, at, split)
    start, end = hole[0] if hole[0] > 1 else 0, min(hole[1], 40 - unserved)
    if not start and (at - end == 1 or end > 32):  # One bar alone shows no scale.
        return
    held = raw[: min(start, end)] + raw[end:]
    held = held if is_given else unmarked(held)
    theirs = [b._replace(close=round(b.close, 3)) for b in in_new_shares(TRUE, split)]

    found = returns_after(held, join(held, theirs[: 40 - unserved]))

    np.testing.assert_allclose(found, np.diff(np.log([bar.close for bar in TRUE])), atol=1e-3)


def test_the_previous_closes_are_enough_and_the_ratio_is_exact():
    held = unmarked(unadjusted(TRUE, 39, 1.5))
    theirs = [bar._replace(close=round(bar.close, 2)) for bar in in_new_shares(TRUE[36:39], 1.5)]

    assert splits_in(join(held, theirs).found) == {39: 1.5}


def test_a_split_that_is_held_is_given_again_and_is_no_news():
    news = join(unadjusted(TRUE, 20, 2.0), in_new_shares(TRUE, 2.0))
    assert (splits_in(news.bars), splits_in(news.found)) == ({20: 2.0}, {})


def test_a_split_that_was_withdrawn_stays_so():
    held = unadjusted(TRUE, 20, 2.0)
    held[20] = held[20]._replace(split=1.0)
    assert not len(join(held, in_new_shares(TRUE, 2.0)).found)


def test_a_vendor_that_adjusts_before_the_first_new_trade_marks_nothing():
    held = TRUE[:30] + TRUE[33:]
    news = join(held, in_new_shares(TRUE[:38], 2.0))

    assert not len(news.found)
    assert news.bars["close"].tolist() == [bar.close for bar in TRUE[30:33]]


@pytest.mark.parametrize("place", [0, 20, 39])
def test_a_bad_price_that_the_vendor_has_mended_is_no_split(place):
    held = [
        bar._replace(close=bar.close / 2) if at == place else bar for at, bar in enumerate(TRUE)
    ]
    assert not splits_in(join(held, TRUE).bars)


def test_a_source_that_differs_by_a_little_or_by_its_dividends_marks_nothing():
    noise = np.random.default_rng(0).normal(1, 0.02, 40)
    for factors in (noise, np.linspace(0.7, 1, 40)):
        held = [bar._replace(close=bar.close * by) for bar, by in zip(TRUE, factors, strict=True)]
        assert not splits_in(join(held[:35], TRUE).bars)


def test_days_match_under_other_stamps_and_a_partial_one_gives_way():
    held = rows_of([bar._replace(time=bar.time + 4 * HOUR) for bar in TRUE[:30]])
    held["tags"][-1] = PARTIAL
    news = joined(held, rows_of(in_new_shares(TRUE, 2.0)), np.ones(40, bool), DAY)

    assert (splits_in(news.bars), len(news.bars)) == ({29: 2.0}, 11)
