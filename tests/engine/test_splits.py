"""A bar's `split`, in the engine."""

import math

import numpy as np
import pytest

from streamvol.data.bars import REDELIVERED, Bar, Bars
from streamvol.data.results import SPLIT
from streamvol.data.verdicts import Verdict
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from tests.support.frames import candles
from tests.support.series import market, unadjusted

OPTIONS = Options(iterations=64)


def whole_bars(count, interval="1d"):
    prices = candles(np.full(count, 0.02)).to_dict("records")
    bars = market(count, interval=interval)
    return [Bar(bar.key, bar.time, **each) for bar, each in zip(bars, prices, strict=True)]


def engine_with(bars):
    engine = Engine(OPTIONS, threads=1, revise_bars=60)
    return engine, engine.process(Bars.of(bars)).results


def give(engine, bar, policy=Policy.LIVE, tags=0):
    bars = Bars.of([bar])
    bars.rows["tags"] = tags
    results, (verdict,), _ = engine.process(bars, policy)
    return results, verdict


@pytest.mark.parametrize("interval", ["1d", "1h"])
@pytest.mark.parametrize("split", [1.5, 2.0, 20.0, 0.1])
def test_raw_bars_with_their_split_give_the_numbers_of_adjusted_ones(split, interval):
    bars = whole_bars(200, interval)
    (_, adjusted), (_, raw) = engine_with(bars), engine_with(unadjusted(bars, 120, split))

    np.testing.assert_allclose(raw.values, adjusted.values, 1e-6)
    np.testing.assert_allclose(raw.rows["change"], adjusted.rows["change"], atol=1e-12)
    assert np.flatnonzero(raw.rows["flags"] != adjusted.rows["flags"]).tolist() == [120]
    assert (raw.messages()[120].flags, raw.rows["split"][120]) == (["split"], split)


@pytest.mark.parametrize(
    ("factor", "split"), [(1.0, 2.0), (0.5, 0.5), (0.5, 10.0), (0.5, -2.0), (0.5, math.nan)]
)
def test_a_split_that_would_make_the_move_larger_changes_nothing(factor, split):
    *before, last = market(50)
    last = last._replace(close=last.close * factor)
    (_, plain), (_, given) = (engine_with([*before, last._replace(split=s)]) for s in (0, split))

    assert given.messages() == plain.messages()


def test_a_first_bar_keeps_its_split_for_when_earlier_bars_come():
    bars = unadjusted(market(20), 10, 2.0)
    engine, late = engine_with(bars[10:])
    results = engine.process(Bars.of(bars[:10]), Policy.HISTORY).results

    assert not late.rows["flags"][0] & SPLIT
    np.testing.assert_array_equal(results.values, engine_with(bars)[1].values)


def test_a_correction_adds_a_split_and_only_another_split_takes_it_away():
    bars = unadjusted(market(100), 90, 2.0)
    bare = bars[90]._replace(split=0.0)
    engine, unsplit = engine_with([*bars[:90], bare, *bars[91:]])
    assert give(engine, bare._replace(split=1.0))[1] == Verdict.DUPLICATE

    results, verdict = give(engine, bars[90])
    assert verdict == Verdict.CORRECTED
    np.testing.assert_array_equal(results.values, engine_with(bars)[1].values[90:])
    assert give(engine, bars[90])[1] == give(engine, bare)[1] == Verdict.DUPLICATE

    for policy, volume in ((Policy.LIVE, 5.0), (Policy.REPLACE, 6.0)):
        results, _ = give(engine, bare._replace(volume=volume), policy)
        assert (results.rows["volume"][0], results.messages()[0].flags) == (volume, ["split"])

    results, _ = give(engine, bare._replace(split=1.0))
    np.testing.assert_array_equal(results.values, unsplit.values[90:])


def test_a_redelivery_brings_back_neither_an_old_split_nor_old_prices():
    *before, last = unadjusted(market(30), 29, 2.0)
    engine, _ = engine_with([*before, last._replace(split=3.0)])
    revised = last._replace(close=last.close + 0.1, split=0.0)
    versions = [last, revised, revised._replace(close=last.close + 0.2)]

    assert {give(engine, bar, tags=REDELIVERED)[1] for bar in versions} == {Verdict.CORRECTED}
    for stale in (last._replace(split=3.0), last, revised):
        assert give(engine, stale, tags=REDELIVERED)[1] == Verdict.SUPERSEDED


def test_history_adds_a_split_only_to_a_bar_that_is_otherwise_the_same():
    *before, last = unadjusted(whole_bars(30), 29, 2.0)
    engine, _ = engine_with([*before, last._replace(split=0.0)])

    for other in (last._replace(volume=1.0), last._replace(volume=math.nan)):
        assert give(engine, other, Policy.HISTORY)[1] == Verdict.DUPLICATE
    assert give(engine, last, Policy.HISTORY)[0].messages()[0].flags == ["split"]
    assert give(engine, last._replace(split=3.0), Policy.HISTORY)[1] == Verdict.DUPLICATE
