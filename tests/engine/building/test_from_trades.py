"""Bars from trades."""

import random

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from streamvol import estimate
from streamvol.data.bars import EARLIEST_TIME, Bars
from streamvol.data.intervals import MINUTE, SECOND, TRADES
from streamvol.data.trades import id_number
from streamvol.data.verdicts import Verdict
from streamvol.engine.building.builder import Builder, StageKey
from streamvol.engine.building.from_trades import REMEMBERED
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from tests.support.building import Live, close_only
from tests.support.trades import made_trades, trade


def as_trades(frame):
    rows = frame[["symbol", "time", "price", "size", "id"]].itertuples(index=False)
    return [trade(symbol, 1000 * time, *rest) for symbol, time, *rest in rows]


def by_pandas(frame):
    minutes = frame.groupby(frame.time * 1000 // MINUTE * MINUTE)
    bars = minutes.price.ohlc().assign(volume=minutes["size"].sum())
    return list(bars[["close", "open", "high", "low", "volume"]].itertuples(name=None))


@given(st.integers(0, 2**32))
def test_repeats_lateness_batches_and_timers_change_no_final_bar(seed):
    chance, frame = random.Random(seed), made_trades(400, seed=seed)
    trades = as_trades(frame)
    again = chance.sample(list(enumerate(trades)), 80)
    places = [(at + chance.uniform(0, 60), each) for at, each in [*enumerate(trades), *again]]
    sent, live = [each for _, each in sorted(places)], Live(resample=("1m",))
    repeats = 0
    while sent:
        count = chance.randint(1, 50)
        live.take(sent[:count])
        sent, repeats = sent[count:], repeats + live.verdicts.count(Verdict.DUPLICATE)
        if chance.random() < 0.3:
            live.at(np.inf)
    live.at(np.inf)
    assert [bar[1:7] for bar in live.final] == by_pandas(frame)
    assert repeats == 80


def test_a_bar_comes_with_the_next_ones_first_trade_or_just_after_its_end():
    live = Live(resample=("1m",))
    assert live.take([trade("A", SECOND, 1.0)], now=SECOND) == []
    assert [bar.close for bar in live.take([trade("A", MINUTE, 2.0)], now=MINUTE)] == [1.0]
    assert live.at(2 * MINUTE + SECOND) == []
    assert [bar.close for bar in live.at(2 * MINUTE + 2 * SECOND)] == [2.0]


def test_trades_of_one_time_with_ids_that_are_no_numbers_go_as_they_came():
    live, names = Live(resample=("1m",)), {"f3-a": 1.0, "07-c": 2.0, "9b-e": 3.0}
    live.take([trade("A", 0, price, 1, id_number(name)) for name, price in [*names.items()] * 2])
    (bar,) = live.at(np.inf)
    assert (bar.open, bar.close, bar.volume) == (1.0, 3.0, 3.0)


def test_the_bars_that_an_outage_touches_give_only_their_closes():
    trades = [trade("A", at * 20 * SECOND, 1.0 + at, 1, at) for at in range(15)]
    complete, broken = Live(resample=("1m",)), Live(resample=("1m",))
    complete.take(trades)
    broken.take([*trades[:4], trades[7]._replace(missed_since=trades[3].time), *trades[8:]])
    first, second, third, fourth = complete.final
    assert broken.final == [
        first,
        close_only(second)._replace(close=4.0),
        close_only(third),
        fourth,
    ]


def test_a_new_start_marks_the_bars_from_the_last_trade_held_unless_a_snapshot_reaches_it():
    trades = [trade("A", at * 20 * SECOND, 1.0 + at, 1, at) for at in range(15)]
    for first, whole in ((4, [False, True, True, True]), (7, [False, False, False, True])):
        live = Live(resample=("1m",))
        for run in (trades[1:5], trades[first:]):
            live.take([run[0]._replace(missed_since=EARLIEST_TIME), *run[1:]])
        assert [bar.high is not None for bar in live.final] == whole


def test_what_is_held_does_not_grow_with_the_trades():
    live, sizes = Live(resample=("1m", "1h")), []
    trades = as_trades(made_trades(30 * REMEMBERED))
    for start in range(0, len(trades), 3 * REMEMBERED):
        live.take(trades[start : start + 3 * REMEMBERED])
        saved = live.builder.stages[StageKey("ACME", TRADES, "1m")].save()
        sizes.append(sum(len(each) for each in saved if isinstance(each, bytes)))
    assert max(sizes) == sizes[0]
    live.take(trades[-REMEMBERED - 20 : -REMEMBERED - 19])
    assert live.verdicts == [Verdict.LATE]  # It could not be told from a new one.


def test_a_frame_of_trades_gives_every_interval_that_is_asked_for():
    frame = made_trades(5000)
    results = estimate(frame, trades=True, resample="1m,15m", iterations=10)
    minutes = results[results.interval == "1m"]
    assert minutes.close.tolist() == [bar[1] for bar in by_pandas(frame)]
    quarters = frame.groupby(pd.to_datetime(frame.time, unit="ms").dt.floor("15min"))
    assert results[results.interval == "15m"].volume.tolist() == quarters["size"].sum().tolist()


def test_the_limit_on_series_does_not_count_the_stages_between():
    builder = Builder(Options(resample=("1d",)), max_series=3)
    trades = [trade(symbol, time, 1.0) for symbol in "ABCD" for time in (0, MINUTE)]
    verdicts = builder.take(Bars.of(trades), Policy.LIVE).verdicts.tolist()
    assert verdicts == [Verdict.ACCEPTED] * 6 + [Verdict.TOO_MANY_SERIES] * 2
