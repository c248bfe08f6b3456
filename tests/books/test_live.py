"""A live book, with the test for its clock and its store."""

import pandas as pd
import pytest

from streamvol import estimate_book
from streamvol.books.live import DEPTH, LiveBook, Progress, Request
from streamvol.books.timeline import ALWAYS
from streamvol.data.bars import LATEST_TIME, Bars
from streamvol.data.holdings import checked_holdings
from streamvol.data.intervals import HOUR, MINUTE, SECOND
from streamvol.data.results import joined, ranks_from_last
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options, SeriesRule
from tests.support.books import bars_of, correlated, differences

PRICES = correlated(["A", "B"], ["X"], days=800)
DAYS = pd.DatetimeIndex(PRICES.time.unique())
OPTIONS = Options(iterations=1)
HELD = {"A": 1e6, "B": -5e5}
LONG_AFTER = 10**17


class Desk:
    def __init__(self, day, positions=HELD, options=OPTIONS, depth=DEPTH):
        self.options, self.depth, self.now = options, depth, LONG_AFTER
        self.engine = Engine(options, threads=1, revise_bars=60)
        self.stored = [
            self.engine.process(Bars.of(bars_of(PRICES[PRICES.time < DAYS[day]]))).results
        ]
        self.book = LiveBook("main", options, Progress("1d"))
        self.first = self.hold(positions, ALWAYS)

    def hold(self, positions, as_of=LATEST_TIME):
        return self.step(requests=[Request(1, checked_holdings(positions, None), as_of)])

    def send(self, day, symbols="ABX", until=None, scale=1.0, is_live=True):
        rows = PRICES[PRICES.time.between(DAYS[day], DAYS[until or day])]
        rows = rows[rows.symbol.isin(list(symbols))]
        results = self.engine.process(Bars.of(bars_of(rows.assign(close=rows.close * scale))))[0]
        self.stored.append(results)
        self.book.refit(self.options, ())
        self.book.take(results, self.now, is_live)
        return self.step()

    def step(self, later=0, limit=None, requests=()):
        self.now += later
        if lacking := self.book.refit(self.options, requests):
            stored = joined(self.stored)
            stored = stored.of_series({key for key in stored.keys if key.symbol in lacking})
            self.book.load(
                lacking, stored[ranks_from_last(stored.rows["series"]) < self.depth], False
            )
        return [each.result.to_dict() for each in self.book.step(self.now, limit)]

    def restart(self):
        book = self.book
        self.book = LiveBook("main", self.options, book.progress, book.timeline, book.last)
        return self.step()


def stamps(results):
    return [(DAYS.get_loc(each["time"]), each["revision"]) for each in results]


def test_every_live_row_is_that_of_estimate_book_and_memory_stays_flat():
    book = HELD | {"X": 2e5}
    desk, wanted = Desk(100, book), estimate_book(PRICES, book, shares=True)
    results = [result for day in range(100, 500) for result in desk.send(day)]
    results += desk.send(500, until=799)
    assert stamps(results) == [(day, 0) for day in range(100, 800)]
    assert not any(differences(r, wanted.iloc[day]) for day, r in enumerate(results, 100))
    tests = wanted.breach.dropna()[-250:]
    assert results[-1]["backtest"] == {"tests": 250, "breaches": tests.sum(), "zone": "green"}
    assert len(desk.book._panel.keys) < 260
    assert len(desk.book._panel.results) < 10


def test_a_row_waits_for_who_is_due_and_not_for_who_is_shut():
    desk = Desk(704, HELD | {"X": 2e5})  # A Friday.
    assert desk.send(704, "XA") == []
    assert stamps(desk.send(704, "B")) == [(704, 0)]
    (saturday,) = desk.send(705, "X")
    assert saturday["flags"] == saturday["missing"] == []


def test_a_row_that_ended_long_ago_waits_only_while_its_bars_keep_coming():
    desk = Desk(700, HELD | {"X": 2e5})
    assert desk.send(700, "A") == desk.step(later=SECOND) == desk.send(700, "X") == []
    assert desk.book.wakes_at == desk.now + 2 * SECOND
    assert desk.step(later=SECOND) == []
    (result,) = desk.step(later=SECOND)
    assert (result["flags"], result["missing"], result["breach"]) == (["incomplete"], ["B"], None)
    (result,) = desk.send(700, "B")
    assert (result["flags"], result["revision"], result["breach"]) == ([], 1, False)


def test_a_row_waits_until_soon_after_the_last_close_among_those_awaited():
    tables = (SeriesRule(("B",), {"calendar": "XNYS"}), SeriesRule(("A",), {"calendar": "XTKS"}))
    desk = Desk(700, options=Options(iterations=1, series=tables))
    midnight = DAYS[700].value // 1000
    desk.now = midnight + 6 * HOUR
    assert desk.send(700, "A") == []
    assert desk.book.wakes_at == midnight + 21 * HOUR + MINUTE
    # Meanwhile, new positions revise the row before, and read nothing of this one.
    (revised,) = desk.hold({"A": 3e5, "B": 1e5})
    series = [{"match": list(rule.match), **rule.values} for rule in tables]
    wanted = estimate_book(PRICES, {"A": 3e5, "B": 1e5}, series=series).set_index("time")
    assert stamps([revised]) == [(697, 1)]
    assert revised["forecasts"][0]["variance"] == pytest.approx(wanted.variance_h1[DAYS[697]])
    assert desk.step(later=15 * HOUR) == []
    assert desk.step(later=MINUTE)[0]["missing"] == ["B"]


def test_a_row_waits_for_a_member_whose_days_end_at_an_hour_of_its_own():
    desk = Desk(700)
    latest = desk.book._panel.results
    latest.rows["end"][latest.rows["series"] == 1] += 5 * HOUR
    desk.now = DAYS[701].value // 1000
    assert desk.send(700, "A") == []
    assert desk.book.wakes_at == desk.now + 5 * HOUR + MINUTE


def test_history_gives_only_its_last_row_and_a_correction_one_revision():
    desk = Desk(600)
    assert stamps(desk.send(600, until=700, is_live=False)) == [(700, 0)]
    assert stamps(desk.send(679, until=683, scale=1.01)) == [(700, 1)]
    assert desk.send(680, "X", scale=1.01) == desk.step() == []
    assert stamps(desk.send(701, until=703)) == [(701, 0), (702, 0), (703, 0)]


def test_a_restart_revises_nothing_and_catches_up():
    desk = Desk(600)
    desk.hold({"B": 7e5, "X": 1e5})
    assert desk.restart() == []
    missed = PRICES[PRICES.time.between(DAYS[600], DAYS[700])]
    desk.stored.append(desk.engine.process(Bars.of(bars_of(missed))).results)
    results, wanted = desk.restart(), estimate_book(PRICES, {"B": 7e5, "X": 1e5}, shares=True)
    assert stamps(results) == [(day, 0) for day in range(637, 701)]
    assert not any(differences(r, wanted.iloc[day]) for day, r in enumerate(results, 637))


def test_dropping_a_coin_reads_the_stocks_further_back_and_never_goes_back_in_time():
    desk = Desk(690, HELD | {"X": 2e5})
    desk.send(690, until=699)  # To a Sunday.
    (result,) = desk.hold(HELD)
    friday = estimate_book(PRICES, HELD).set_index("time").loc[DAYS[697]]
    assert (stamps([result]), result["flags"]) == ([(699, 1)], [])
    assert result["forecasts"][2]["variance"] == pytest.approx(friday.variance_h20, rel=1e-12)


def test_a_flat_book_keeps_nothing_of_its_former_members():
    desk = Desk(400)
    (flat,) = desk.hold({})
    assert (flat["status"], flat["gross"], flat["forecasts"][0]["value_at_risk"]) == ("ok", 0, 0)
    assert desk.send(400, until=700) == []
    assert len(desk.book._panel.keys) < 260
    (again,) = desk.hold(HELD)
    wanted = estimate_book(PRICES, pd.DataFrame([HELD], DAYS[700:701]), shares=True)
    assert not differences(again, wanted.set_index("time", drop=False).loc[DAYS[700]])


def test_the_same_holdings_again_are_no_news_but_a_limit_is():
    desk = Desk(400)
    assert desk.hold(dict(reversed(HELD.items()))) == []
    risk = desk.first[0]["forecasts"][0]["value_at_risk"]
    assert desk.step(limit=risk * 1.01)[0]["flags"] == []
    assert desk.step(limit=risk * 0.99)[0]["flags"] == ["over_limit"]


def test_a_member_with_no_bars_is_named():
    (result,) = Desk(400, {"A": 1e6, "TYPO": 5}).first
    assert (result["status"], result["flags"], result["missing"]) == (
        "ok",
        ["incomplete"],
        ["TYPO"],
    )
    assert result["positions"][1] == {"symbol": "TYPO", "exposure": 5, "share": None}
    (result,) = Desk(400, {"TYPO": 5}).first
    assert (result["status"], result["time"], result["missing"]) == ("warming", None, ["TYPO"])
    assert result["forecasts"][0]["value_at_risk"] is result["pnl"] is None


@pytest.mark.parametrize(("depth", "flags"), [(249, ["short_history"]), (250, [])])
def test_a_window_that_is_cut_short_is_flagged(depth, flags):
    assert Desk(700, depth=depth).first[0]["flags"] == flags
