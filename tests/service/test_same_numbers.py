"""One engine: every way in gives the same numbers."""

import json
import shutil
import signal
import subprocess

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

from streamvol import Estimator, estimate
from tests.support.daemon import Daemon, streamvol
from tests.support.published import flat, from_broker, from_stream, rows_of
from tests.support.series import as_json, as_message, expected_results, market, write_csv
from tests.support.waiting import PATIENCE, wait_until


def by_series(rows):
    return sorted(rows, key=lambda row: (row["symbol"], row["seq"]))


@pytest.mark.parametrize(
    ("interval", "options"),
    [("1d", {}), ("5m", {"model": "heston", "params": "paper", "window": 5, "iterations": 900})],
)
def test_live_backfill_and_python_agree(tmp_path, broker, feed, interval, options):
    flags = [f"--{name}={value}" for name, value in options.items()]
    bars = market(120, ["WS", "MQ/T T"], interval)
    prices = write_csv(tmp_path / "prices.csv", bars)
    streamvol("backfill", prices, "--out", tmp_path / "out.arrow", *flags)
    backfill = by_series(rows_of(feather.read_table(tmp_path / "out.arrow")))

    links = ["--source", feed.url, "--source", broker.url, "--sink", broker.url]
    with Daemon(*links, *flags) as daemon, broker.client("volatility/#") as client:
        with daemon.ready().stream() as stream:
            feed.send(as_json(bars[0:200:2]), *(json.dumps(as_message(b)) for b in bars[200::2]))
            client.publish("bars/any", *map(as_message, bars[1::2]))
            streamed = from_stream(stream, len(bars))
        published = from_broker(client, len(bars))
        assert daemon.metric("bars_total") == len(bars)

    assert published == streamed
    assert by_series(map(flat, published)) == backfill
    assert {(message.topic, message.qos) for message in client.messages} == {
        (f"volatility/{interval}/WS", 1),
        (f"volatility/{interval}/MQ%2FT T", 1),
    }
    frame = estimate(pd.DataFrame(map(as_message, bars)), **options)
    assert by_series(rows_of(pa.Table.from_pandas(frame))) == backfill
    estimator = Estimator(symbol="WS", interval=interval, **options)
    singly = [estimator.update(as_message(bar)["time"], bar.close).to_dict() for bar in bars[::2]]
    assert singly == [result for result in published if result["symbol"] == "WS"]


def test_history_warms_a_series_and_its_overlap_with_the_feed_counts_once(tmp_path, broker):
    bars, history = market(100), tmp_path / "history.csv"
    wanted = expected_results(bars)
    write_csv(history, bars[:60])
    flags = ["--source", broker.url, "--sink", broker.url, "--state", tmp_path / "state"]
    with broker.client("volatility/#") as client, Daemon(*flags, "--history", history) as daemon:
        daemon.ready()
        client.publish("bars/1d/A", *map(as_message, bars[50:80]))
        assert from_broker(client, 21) == wanted[59:80]
        assert daemon.metric("bars_total") == 20
        assert daemon.json("/api/status")["rejected"] == {"duplicate": 10}

        daemon.restart(signal.SIGKILL).ready()
        daemon.until(lambda: "unchanged since they were loaded" in daemon.log)
        # A file that disagrees about the latest bar does not correct it.
        write_csv(history, [*bars[:79], bars[79]._replace(close=1.0)])
        daemon.restart().ready()
        client.publish("bars/1d/A", *map(as_message, bars[80:]))
        assert from_broker(client, 41) == wanted[59:]
        assert daemon.json("/api/history?symbol=A") == wanted
        assert daemon.stop(signal.SIGINT) == 0

    streamvol("backfill", tmp_path / "state/archive", "--out", tmp_path / "again.arrow")
    assert rows_of(feather.read_table(tmp_path / "again.arrow")) == list(map(flat, wanted))


def test_the_dow_jones_from_history_to_mosquitto_sub(tmp_path, market_data, broker):
    whole = market_data / "daily/djia_1900_2006.arrow"
    days = feather.read_table(whole)
    feather.write_feather(days[:28_000], tmp_path / "history.arrow")
    feather.write_feather(days[28_000:], tmp_path / "rest.arrow")
    streamvol("backfill", whole, "--out", tmp_path / "out.arrow")

    flags = ["--source", broker.url, "--sink", broker.url, "--history", tmp_path / "history.arrow"]
    listen = f"-h 127.0.0.1 -p {broker.port} -q 1 -t volatility/# -C 1039 -W {PATIENCE}".split()
    heard = tmp_path / "heard.jsonl"
    with Daemon(*flags) as daemon, heard.open("w") as output:
        daemon.ready()
        with subprocess.Popen([shutil.which("mosquitto_sub"), *listen], stdout=output):
            wait_until(lambda: heard.stat().st_size, "the retained result")
            streamvol("replay", tmp_path / "rest.arrow", "--to", broker.url)

    results = [flat(json.loads(line)) for line in heard.read_text().splitlines()]
    assert results == rows_of(feather.read_table(tmp_path / "out.arrow")[27_999:])
