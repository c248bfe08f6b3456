"""What a removal clears, and what the series that takes its slot finds there."""

from types import SimpleNamespace

from streamvol.data.bars import Bars, SeriesKey
from streamvol.engine.engine import Engine
from streamvol.service.committed import Arrivals, Committed
from streamvol.service.dashboard.overview import Overview
from streamvol.service.publish.encoding import outgoing
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.status.advice import Advice
from streamvol.store.changes import Stored
from tests.support.series import market
from tests.support.writer import SMALL, Core

A, B, C, D = (SeriesKey(symbol, "1d") for symbol in "ABCD")


def results_of(symbols, count=1):
    return Engine(SMALL, threads=1).process(Bars.of(market(count, symbols))).results


def removal(slots):
    return Committed(Stored(0, 0, (), removed=slots), [])


def live(results):
    return Committed(Stored(0, 0, (), [results]), [], Arrivals((), None, True))


def test_a_freed_label_goes_to_a_live_series_and_no_client_is_sent_the_removal():
    latest = LatestMessages(most_labelled=2)
    stored = outgoing(results_of("ABCD"))
    latest.post(stored, live=False)
    latest.post([stored[0], stored[3]], live=True)
    assert list(latest.labelled) == [A, B]

    watcher, fanout = latest.watch({"A"}), Fanout(latest, 10)
    fanout.on_commit(removal({A: 0})._replace(messages=[stored[0]._replace(payload=b"")]))
    assert (list(latest.labelled), list(latest.received)) == ([B, D], [D])
    assert (list(latest.payloads), len(watcher.waiting)) == ([B, C, D], 1)


def test_the_event_covers_what_a_feed_sends_of_the_series(tmp_path):
    with Core(tmp_path) as core:
        core.take(market(3, "AB") + market(3, "A", "1h"))
        events = []
        core.writer.observers.append(SimpleNamespace(on_commit=events.append))
        core.remove("A", "1d")
        ((stored, _, _, is_gone, *_),) = events
        assert stored.removed == {A: 0}
        keys = A, SeriesKey("A", "trades"), SeriesKey("A", "1h"), B
        assert list(map(is_gone, keys)) == [True, True, False, False]


def test_an_open_page_is_sent_the_whole_table_without_it():
    overview = Overview()
    overview.note(results_of("AB", 30), live=True)
    cursor = overview.since(None)["cursor"]
    overview.on_commit(removal({A: 0, D: -1}))
    table = overview.since(cursor)
    assert (table["whole"], table["columns"]["symbol"]) == (True, ["B"])

    overview.note(results_of("CB", 30)[-2:-1], live=True)
    columns = overview.since(table["cursor"])["columns"]
    assert (columns["symbol"], str(columns["change"])) == (["C"], "[nan]")


def test_a_series_in_a_reused_slot_is_advised_on_afresh(caplog):
    advice = Advice(SMALL)
    advice.start_with(results_of(["OLD", "BTC-USD", "ETH-USD"]))
    advice.on_commit(live(results_of(["OLD", "BTC-USD", "ETH-USD"])[:1]))
    for symbol in ("BTCUSD", "ETHUSD"):
        advice.on_commit(removal({SeriesKey("OLD", "1d"): 0, SeriesKey("ETH-USD", "1d"): 2, A: -1}))
        advice.on_commit(live(results_of([symbol, "BTC-USD", "X"])[:1]))
    (line,) = caplog.messages
    assert line.startswith("BTCUSD 1d: it is cold, and BTC-USD has history")
