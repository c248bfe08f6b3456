"""Killing a daemon again and again while bars pour through a real Mosquitto."""

import json
import random
import signal
import time
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
from pyarrow import feather

from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.series import as_json, expected_results, identity, market, roughened
from tests.support.waiting import wait_until

SYMBOLS = [f"S{number}" for number in range(20)]


class Damage(NamedTuple):
    bars: int
    lost: int  # Bars with no result.
    wrong: int  # Results, repeats included, that differ from an unbroken run's.
    repeats: int
    archived_wrongly: int  # Rows missing from the archive, in it twice, or unlike a backfill's.


def run_with_kills(folder, kills, seed, bars_per_life=500):
    """With more bars than a short life can take, the lives would go on reading a backlog."""
    chance = random.Random(seed)
    clean = market(kills * bars_per_life // len(SYMBOLS), SYMBOLS, "1m", seed)
    bars = roughened(clean, chance, delay=50 * len(SYMBOLS))
    wanted = {identity(result): result for result in expected_results(bars)}
    # Sealing so often puts many of the kills inside an archive write or a checkpoint.
    (folder / "settings.toml").write_text("[archive]\nroll_seconds = 0.03\n")

    with Mosquitto(folder) as broker, broker.client("volatility/#") as client:
        flags = ["--source", broker.url, "--sink", broker.url, "--state", folder / "state"]
        with Daemon(*flags, "--config", folder / "settings.toml") as daemon:
            daemon.ready()
            count_news = _news_counter(client)
            share = -(-len(bars) // kills)
            for life in range(kills):
                count_news()
                client.publish("bars/all", *(as_json([b]) for b in bars[life * share :][:share]))
                if chance.random() < 0.8:  # Else the kill falls while it starts and recovers.
                    daemon.until(count_news, "a new result")
                time.sleep(chance.uniform(0, 0.15))  # The moment of the kill.
                daemon.restart(signal.SIGKILL)
            daemon.ready()
            got = _wait_for_results(client, wanted)
            assert daemon.stop() == 0, daemon.log

    files = sorted((folder / "state/archive").iterdir())
    archive = pa.concat_tables(map(feather.read_table, files))
    columns = ("symbol", "seq", "revision", "y_hat")
    archived = archive.select(columns).to_pylist()
    stored = Engine(Options(), revise_bars=60).process(Bars.of(bars)).results.messages()
    due = [{name: result[name] for name in columns} for result in stored]
    final = {(bar.key, bar.time): bar for bar in sorted(bars, key=lambda bar: bar.time)}
    backfill = {(r["symbol"], r["seq"]): r["y_hat"] for r in expected_results(final.values())}
    last_rows = {(row["symbol"], row["seq"]): row["y_hat"] for row in archived}
    distinct = {identity(result) for result in got}
    return Damage(
        bars=len(bars),
        lost=len(wanted.keys() - distinct),
        wrong=sum(result != wanted.get(identity(result)) for result in got),
        repeats=len(got) - len(distinct),
        archived_wrongly=abs(len(archived) - len(due))
        + sum(a != b for a, b in zip(archived, due, strict=False))
        + len(backfill.items() ^ last_rows.items()),
    )


def _news_counter(client):
    """Counts the results since it last did, but not those that a starting daemon sends again."""
    known, read = set(), 0

    def count():
        nonlocal read
        before, messages = len(known), client.messages[read:]
        known.update(hash(message.payload) for message in messages)
        read += len(messages)
        return len(known) - before

    return count


def _wait_for_results(client, wanted):
    got, missing = [], set(wanted)

    with suppress(AssertionError):  # What has not come when results stop is counted as lost.
        while missing:
            for message in wait_until(lambda: client.messages[len(got) :]):
                got.append(json.loads(message.payload))
                missing.discard(identity(got[-1]))
    return got
