"""What a removal clears, and what the series that takes its slot finds there."""

from streamvol.data.bars import Bars, SeriesKey
from streamvol.engine.engine import Engine
from streamvol.service.dashboard.overview import Overview
from streamvol.service.publish.encoding import outgoing
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.status.advice import Advice
from tests.support.durable import SMALL
from tests.support.series import market

A, B, C, D = (SeriesKey(symbol, "1d") for symbol in "ABCD")


def results_of(symbols, count=1):
    return Engine(SMALL, threads=1).process(Bars.of(market(count, symbols))).results


def test_a_freed_label_goes_to_a_live_series_and_no_client_is_sent_the_removal():
    latest, removals = LatestMessages(most_labelled=2), []
    stored = outgoing(results_of("ABCD"))
    latest.post(stored, live=False)
    latest.post([stored[0], stored[3]], live=True)
    assert list(latest.labelled) == [A, B]

    watcher, fanout = latest.watch({"A"}), Fanout([], latest, [], 10)
    fanout.forgetters.append(removals.append)
    fanout.forget({A: 0})
    latest.post([stored[0]._replace(payload=b"")], live=False)
    assert (list(latest.labelled), list(latest.received)) == ([B, D], [D])
    assert (list(latest.payloads), len(watcher.waiting)) == ([B, C, D], 1)
    is_gone = removals[0].is_gone
    assert [is_gone(key) for key in (A, SeriesKey("A", "trades"), B)] == [True, True, False]


def test_an_open_page_is_sent_the_whole_table_without_it():
    overview = Overview()
    overview.note(results_of("AB", 30), live=True)
    cursor = overview.since(None)["cursor"]
    overview.forget([0, -1])
    table = overview.since(cursor)
    assert (table["whole"], table["columns"]["symbol"]) == (True, ["B"])

    overview.note(results_of("CB", 30)[-2:-1], live=True)
    columns = overview.since(table["cursor"])["columns"]
    assert (columns["symbol"], str(columns["change"])) == (["C"], "[nan]")


def test_a_series_in_a_reused_slot_is_advised_on_afresh(caplog):
    advice = Advice(SMALL)
    advice.start_with(results_of(["OLD", "BTC-USD", "ETH-USD"]))
    advice.note(results_of(["OLD", "BTC-USD", "ETH-USD"])[:1], live=True)
    for symbol in ("BTCUSD", "ETHUSD"):
        advice.forget({SeriesKey("OLD", "1d"): 0, SeriesKey("ETH-USD", "1d"): 2, A: -1})
        advice.note(results_of([symbol, "BTC-USD", "X"])[:1], live=True)
    (line,) = caplog.messages
    assert line.startswith("BTCUSD 1d: it is cold, and BTC-USD has history")
