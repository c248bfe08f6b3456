import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.dashboard.overview import CHANGE_BARS, Overview
from tests.support.series import market


def process(engine, bars):
    return engine.process(Bars.of(bars)).results


def rows(reply):
    columns = reply["columns"]
    listed = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {row["symbol"]: row for row in listed}


def change_of(messages):
    sigmas = {each.seq: each.filter.sigma_annual for each in messages}
    latest, earlier = sigmas[messages[-1].seq], sigmas.get(messages[-1].seq - CHANGE_BARS)
    return latest / earlier - 1 if earlier else math.nan


@given(
    count=st.integers(11, 70),
    batch=st.integers(1, 200),
    corrected=st.sets(st.integers(0, 209)),
    horizons=st.sampled_from([(1, 5), (20, 3)]),
)
def test_each_row_is_its_series_last_result_however_the_bars_are_batched(
    count, batch, corrected, horizons
):
    bars = []
    for place, bar in enumerate(market(count, "ABC")):
        bars += [bar, bar._replace(close=1.01 * bar.close)] if place in corrected else [bar]
    options = Options(horizons=horizons, levels=(0.95, 0.99))
    engine, overview, messages = Engine(options, threads=1), Overview(), []
    for start in range(0, len(bars), batch):
        results = process(engine, bars[start : start + batch])
        overview.note(results, live=True)
        messages += results.messages()

    reply = overview.since(None)
    assert (list(rows(reply)), reply["horizon"]) == (["A", "B", "C"], min(horizons))
    for place, (symbol, row) in enumerate(rows(reply).items()):
        own = [each for each in messages if each.symbol == symbol]
        last = own[-1]
        risk = min(last.filter.forecasts, key=lambda forecast: forecast.h)
        assert (row["seq"], row["revision"], row["close"]) == (last.seq, last.revision, last.close)
        assert row["time"] == 1000 * last.time.timestamp()
        assert row["sigma_annual"] == pytest.approx(last.filter.sigma_annual)
        assert row["corrections"] == last.revision
        assert {
            name: row[name] for name in ("tests", "breaches", "zone")
        } == last.backtest.to_dict()
        losses = {(0.99, "long"): risk, **{(each.level, each.side): each for each in risk.risk}}
        assert {(m["level"], m["side"]): m["value_at_risk"][place] for m in reply["measures"]} == {
            measure: pytest.approx(each.value_at_risk) for measure, each in losses.items()
        }
        assert row["change"] == pytest.approx(change_of(own), abs=1e-4, nan_ok=True)


def test_a_cursor_gives_only_what_has_changed_since():
    engine, overview, bars = Engine(Options(), threads=1), Overview(), market(2, "AB")
    overview.note(process(engine, bars[:2]), live=False)
    first = overview.since(None)
    overview.note(process(engine, bars[3:]), live=True)
    second = overview.since(first["cursor"])

    assert (first["whole"], second["whole"]) == (True, False)
    assert math.isnan(rows(first)["B"]["age"])
    assert list(rows(second)) == ["B"]
    assert rows(second)["B"]["age"] >= 0
    assert rows(overview.since(second["cursor"])) == {}


def test_a_revision_keeps_the_bars_age_and_says_which_bar_changed():
    engine, overview = Engine(Options(), threads=1, revise_bars=60), Overview()
    *bars, newest = market(31)
    overview.note(process(engine, bars), live=False)
    for bar, counts in ((bars[-5], [0, 1]), (bars[-1], [1, 1])):
        overview.note(process(engine, [bar._replace(close=99.0)]), live=True)
        row = rows(overview.since(None))["A"]
        assert [row["corrections"], row["earlier_changes"]] == counts
        assert math.isnan(row["age"])

    overview.note(process(engine, [newest]), live=True)
    row = rows(overview.since(None))["A"]
    assert (row["corrections"], row["earlier_changes"], row["age"] >= 0) == (0, 0, True)


def test_a_cursor_of_another_run_or_of_none_gives_everything():
    overview = Overview()
    overview.note(process(Engine(Options(), threads=1), market(1, "AB")), live=True)
    run = overview.since(None)["cursor"].partition("-")[0]
    for cursor in (Overview().since(None)["cursor"], "", f"{run}-x", f"{run}-{'9' * 5000}"):
        reply = overview.since(cursor)
        assert (reply["whole"], list(rows(reply))) == (True, ["A", "B"])


def test_older_results_fill_the_trail_and_overwrite_nothing_newer():
    results = process(Engine(Options(), threads=1), market(100))
    overview = Overview()
    overview.note(results[-1:], live=False)
    assert overview.has_holes()
    assert math.isnan(rows(overview.since(None))["A"]["change"])

    for older in (results[90:99], results[50:90], results[:50]):
        overview.recall(older, np.array([0]))
    assert not overview.has_holes()
    change = rows(overview.since(None))["A"]["change"]
    assert change == pytest.approx(change_of(results.messages()), abs=1e-4)
