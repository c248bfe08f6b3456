"""Whatever happens to a daemon, a book's latest result is the last row of `estimate_book`."""

import asyncio
import json
import os
import random
import signal

import pandas as pd
import pytest
import tomli_w

from streamvol import estimate_book
from streamvol.bus.nats.layout import RISK_STREAM
from streamvol.bus.replay import broker_endpoint, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.data.bars import Bars
from tests.support.books import bars_of, correlated, differences
from tests.support.daemon import Daemon, streamvol
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer

OPTIONS = {"iterations": 50, "horizons": [5, 1, 20], "levels": [0.975]}
SEEDS = range(int(os.environ.get("STREAMVOL_MACHINE_EXAMPLES", 1)))
LIVE_FROM, WINDOW_DAYS = 520, 50


class Desk:
    """It makes each change both to a daemon and to its own tables."""

    def __init__(self, folder, server, seed):
        self.folder, self.server, self.chance = folder, server, random.Random(seed)
        self.prices = correlated(["A", "B", "C"], ["X"], days=700, seed=seed)
        self.day = self.prices.time.unique()[LIVE_FROM]
        # Some bars are kept back, to come late or in an import.
        is_kept_back = (self.prices.index % 41 == 7) & (self.prices.symbol != "A")
        self.prices["sent"] = (self.prices.time <= self.day) & ~is_kept_back
        self.prices[self.prices.sent].drop(columns="sent").to_csv(folder / "old.csv", index=False)
        self.book = {"name": "main", "interval": "1d", "positions": {"A": 1e6, "B": -6e5}}
        self.changes, self.series = (
            {pd.Timestamp(0, tz="UTC"): {"positions": self.book["positions"]}},
            [],
        )
        self.write_settings()
        self.daemon = Daemon("--config", folder / "settings.toml")

    def write_settings(self):
        url = self.server.url
        settings = {
            "state": str(self.folder / "state"),
            "history": [str(self.folder / "old.csv")],
            "estimation": OPTIONS,
            "sources": [{"url": url}, {"url": url, "positions": True}],
            "sinks": [{"url": url}],
            "series": self.series,
            "books": [self.book],
        }
        (self.folder / "settings.toml").write_text(tomli_w.dumps(settings))

    def send(self, rows):
        self.prices.loc[rows.index, ["sent", "close"]] = rows.assign(sent=True)[["sent", "close"]]
        endpoint = broker_endpoint(SinkSettings(url=self.server.url))
        asyncio.run(play_to_broker(Bars.of(bars_of(rows)), endpoint, None))

    def new_days(self):
        before, self.day = self.day, self.day + pd.Timedelta(days=self.chance.choice([1, 2, 9]))
        rows = self.prices[(self.prices.time > before) & (self.prices.time <= self.day)]
        is_kept_back = (rows.index % 7 == 3) & (rows.time < self.day - pd.Timedelta(days=3))
        self.send(rows[~is_kept_back])

    def pick(self, is_sent, is_recent):
        is_inside = self.prices.time > self.day - pd.Timedelta(days=WINDOW_DAYS)
        is_chosen = (self.prices.sent == is_sent) & (is_inside == is_recent)
        is_near = self.prices.time > self.day - pd.Timedelta(days=240)
        rows = self.prices[is_chosen & is_near & (self.prices.time <= self.day)]
        return rows.sample(min(3, len(rows)), random_state=self.chance.randrange(1000))

    def late_bars(self):
        self.send(self.pick(is_sent=False, is_recent=True))

    def corrections(self):
        rows = self.pick(is_sent=True, is_recent=True)
        self.send(rows.assign(close=rows.close * self.chance.choice([1.01, 1.3])))

    def an_import(self):
        replaces = self.chance.random() < 0.5
        rows = self.pick(is_sent=replaces, is_recent=False)
        rows = rows.assign(close=rows.close * 0.98, sent=True, interval="1d").sort_values("time")
        self.prices.loc[rows.index, ["sent", "close"]] = rows[["sent", "close"]]
        rows.drop(columns="sent").to_csv(self.folder / "import.csv", index=False)
        flags = "--state", self.folder / "state", *["--replace"] * replaces
        streamvol("series", "import", self.folder / "import.csv", *flags)

    def draw_holdings(self):
        """The first symbol is always held, so that a change of its settings reaches the book."""
        field = self.chance.choice(["positions", "quantities"])
        symbols = ["A", *self.chance.sample(["B", "C", "X"], self.chance.randint(1, 3))]
        holdings = {field: {each: self.chance.uniform(-1e4, 1e4) for each in symbols}}
        self.changes[self.last_row(symbols)] = holdings
        return holdings

    def last_row(self, symbols=()):
        (held,) = self.changes[max(self.changes)].values()
        sent = self.prices[self.prices.sent & self.prices.symbol.isin([*held, *symbols])]
        return max(sent.time.max(), *self.changes)

    def a_message(self):
        message = {"book": "main", **self.draw_holdings()}
        if isinstance(self.server, NatsServer):
            asyncio.run(self.server.send("positions.main", message))
        else:
            with self.server.client() as client:
                client.publish("positions/main", message)

    def new_positions_in_a_reload(self):
        self.book = {"name": "main", "interval": "1d", "limit": 500, **self.draw_holdings()}
        self.write_settings()
        self.daemon.reload()

    def another_calendar_in_a_reload(self):
        self.series = [] if self.series else [{"match": "A", "calendar": "24/7"}]
        self.write_settings()
        self.daemon.reload()

    def wanted(self):
        sent = self.prices[self.prices.sent].drop(columns="sent")
        positions, quantities = (
            pd.DataFrame(
                [each.get(field, {}) for each in self.changes.values()], list(self.changes)
            )
            .reindex(columns=["A", "B", "C", "X"])
            .fillna(0.0)
            for field in ("positions", "quantities")
        )
        rows = estimate_book(
            sent, positions, quantities=quantities, shares=True, series=self.series, **OPTIONS
        )
        return rows[rows.time == self.last_row()].iloc[0]

    def check(self, what):
        wanted, found = self.wanted(), {}

        def is_equal():
            found["differences"] = [differences(r, wanted) for r in self.daemon.json("/api/books")]
            return found["differences"] == [{}]

        try:
            self.daemon.until(is_equal, what)
        except AssertionError as error:
            raise AssertionError(f"{found}: {error}") from None


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("bus", [Mosquitto, NatsServer])
def test_through_late_bars_imports_positions_reloads_and_kills(tmp_path, bus, seed):
    with bus(tmp_path) as server:
        if bus is NatsServer:
            asyncio.run(server.create_streams(books=True))
        desk = Desk(tmp_path, server, 2 * seed + (bus is NatsServer))
        changes = [desk.new_days, desk.new_days, desk.a_message] * 3
        changes += [desk.late_bars, desk.corrections, desk.an_import] * 2
        changes += [desk.new_positions_in_a_reload, desk.another_calendar_in_a_reload] * 2
        desk.chance.shuffle(changes)
        kills = desk.chance.sample(range(len(changes)), 3)
        with desk.daemon as daemon:
            client = server.client("risk/#") if bus is Mosquitto else None
            daemon.ready()
            desk.check("the start")
            for step, change in enumerate(changes):
                change()
                if step in kills:
                    daemon.restart(signal.SIGKILL).ready()
                desk.check(f"step {step} of {[each.__name__ for each in changes]}, kills {kills}")
            (latest,) = daemon.json("/api/books")
            daemon.until(lambda: daemon.metric("backlog") == 0)
            if client:
                daemon.until(lambda: json.loads(client.messages[-1].payload) == latest)
                published = list(map(json.loads, client.payloads()))
                client.close()
            else:
                published = [result for _, result in asyncio.run(server.stored(RISK_STREAM))]

    assert published[-1] == latest
    # A kill may repeat some, but each stamp stands for one result, and new ones go forward.
    by_stamp = {}
    for result in published:
        assert by_stamp.setdefault((result["time"], result["revision"]), result) == result
    assert list(by_stamp) == sorted(by_stamp)
