import math

import pytest

from streamvol.data.bars import REDELIVERED, Bar, Bars, SeriesKey
from streamvol.data.verdicts import MAX_REVISIONS, Verdict, refusals
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from tests.support.series import expected_results, market, unrevised

OPTIONS = Options(iterations=500)
BARS = market(30)


def feed(bars, singly, policy=Policy.LIVE, revise_bars=0, tags=REDELIVERED):
    engine, results, verdicts = Engine(OPTIONS, revise_bars=revise_bars), [], []
    for batch in [[bar] for bar in bars] if singly else [bars]:
        (given := Bars.of(batch)).rows["tags"] = tags
        outcome = engine.process(given, policy)
        results += [message.to_dict() for message in outcome.results.to_publish().messages()]
        verdicts += [Verdict(verdict).name for verdict in outcome.verdicts]
    return results, verdicts


@pytest.mark.parametrize("singly", [False, True])
def test_repeats_late_bars_and_bad_prices_change_nothing(singly):
    bad = [BARS[20]._replace(close=close) for close in (0.0, -36.98, math.nan, math.inf)]
    noise = [BARS[19], BARS[18], BARS[3]._replace(close=7.0), *bad]
    results, verdicts = feed([*BARS[:20], *noise, *BARS[20:]], singly)
    assert verdicts[20:27] == ["DUPLICATE", "LATE", "LATE"] + ["BAD_PRICE"] * 4
    assert results == expected_results(BARS, OPTIONS)


@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("at", [0, 1, 10, 20])
def test_a_corrected_series_is_as_if_the_last_close_had_come_first(at, singly):
    wrong, closer = (BARS[at]._replace(close=BARS[at].close * by) for by in (100, 1.01))
    sent = [*BARS[:at], wrong, closer, BARS[at], wrong, closer, BARS[at], *BARS[at + 1 :]]
    results, verdicts = feed(sent, singly)
    assert verdicts[at + 1 : at + 6] == [*["CORRECTED"] * 2, *["SUPERSEDED"] * 2, "DUPLICATE"]
    assert [(r["seq"], r["revision"]) for r in results[at : at + 3]] == [
        (at + 1, revision) for revision in range(3)
    ]
    clean = expected_results(BARS, OPTIONS)
    assert results[at + 2 :] == [clean[at] | {"revision": 2}, *clean[at + 1 :]]


@pytest.mark.parametrize("singly", [False, True])
def test_a_source_may_go_back_to_a_close_that_it_had_corrected(singly):
    sent = [*BARS[:21], BARS[20]._replace(close=7.0), BARS[20], *BARS[21:]]
    results, verdicts = feed(sent, singly, tags=0)
    assert verdicts[21:23] == ["CORRECTED"] * 2
    assert unrevised(results[22:]) == expected_results(BARS, OPTIONS)[20:]


def test_revisions_start_again_with_each_bar():
    sent = [BARS[0], BARS[0]._replace(close=5.0), BARS[1], BARS[1]._replace(close=5.0)]
    assert [r["revision"] for r in feed(sent, singly=False)[0]] == [0, 1, 0, 1]


@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("count", [129, 130, 131, 194, 195, 196])  # Around the snapshots.
def test_a_bar_counts_up_to_revise_bars_behind_and_no_further(count, singly):
    bars = market(count + 1)
    hole, far = count - 60, count - 61  # With 60 and 61 bars after them.
    revised = [bar._replace(volume=5.0) for bar in bars]
    sent = [
        *bars[:hole],
        *bars[hole + 1 :],
        revised[far - 1],
        bars[hole],
        revised[far],
        revised[hole],
    ]
    results, verdicts = feed([*sent, bars[hole]], singly, revise_bars=60)
    assert verdicts[count:] == ["LATE", "ACCEPTED", "LATE", "CORRECTED", "DUPLICATE"]
    assert [result["revision"] for result in results[-2:]] == [1, 2]
    final = [*bars[:hole], revised[hole], *bars[hole + 1 :]]
    assert unrevised(results[-1:]) == expected_results(final, OPTIONS)[-1:]


def test_a_redelivered_close_alone_never_undoes_a_correction():
    full = BARS[0]._replace(high=200.0, low=1.0)
    sent = [full, BARS[0], full._replace(close=7.0), BARS[0], full._replace(volume=1.0)]
    assert feed(sent, singly=False)[1][1:] == ["DUPLICATE", "CORRECTED", "SUPERSEDED", "CORRECTED"]


def test_a_young_series_takes_no_bar_from_long_before_it():
    long_before = BARS[0]._replace(time=0)
    assert feed([*BARS[20:], long_before, BARS[0]], True, revise_bars=60)[1][-2:] == [
        "LATE",
        "ACCEPTED",
    ]


def test_a_batch_of_many_corrections_is_taken_in_parts(monkeypatch):
    sent = [each for bar in BARS for each in (bar, bar._replace(close=bar.close + 1))]
    whole = feed(sent, singly=False)
    monkeypatch.setattr("streamvol.engine.series.admission._MOST_STEPS", 40)
    assert feed(sent, singly=False) == whole


def test_history_corrects_nothing():
    sent = [*BARS[:5], BARS[4]._replace(close=1.0), *BARS[5:]]
    assert feed(sent, False, Policy.FINAL)[0] == expected_results(BARS, OPTIONS)


def test_revisions_are_limited():
    sent = [BARS[0]._replace(close=1.0 + n) for n in range(MAX_REVISIONS + 2)]
    assert feed(sent, singly=False)[1][-2:] == ["CORRECTED", "TOO_MANY_REVISIONS"]


def test_series_are_limited_and_only_a_good_bar_starts_one():
    engine = Engine(OPTIONS, max_series=2)
    closes = {"bad": -1.0, "A": 1.0, "B": 1.0, "C": 1.0}
    bars = Bars.of(Bar(SeriesKey(symbol, "1d"), 0, close) for symbol, close in closes.items())
    refused = list(refusals(bars, engine.process(bars).verdicts))
    assert [key.symbol for key in engine.keys] == ["A", "B"]
    assert [refusal[:2] for refusal in refused] == [(0, "bad_price"), (3, "too_many_series")]
    assert refused[0].detail.startswith("bad 1d at 1970-01-01T00:00:00Z has the close -1.0")
