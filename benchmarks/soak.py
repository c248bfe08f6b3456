"""Five million bars through Mosquitto, with books, revisions, reloads, removals and visitors.

Memory and file handles should stay flat, and the database should grow only by the books' results.
Two series and a book of them are checked at the end. The other book holds every series, and is sent
new positions at each step.

usage: python -m benchmarks.soak [BARS]
"""

import random
import sys
from collections import deque
from contextlib import ExitStack

import pandas as pd
import psutil
import tomli_w

from benchmarks.harness import scratch_folder
from streamvol import estimate_book
from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import MINUTE
from streamvol.engine.options.options import SeriesRule
from tests.support.books import differences
from tests.support.daemon import Daemon, streamvol
from tests.support.mosquitto import Mosquitto
from tests.support.series import START, as_json, as_message, expected_results, roughened

SERIES, STEP, MESSAGE = 200, 10_000, 20
CHANGE_EVERY, REPORT_EVERY = 100_000, 500_000
REPLACED = 10  # Series that are removed at each change, and as many new ones.
CHECKED = "S0", "S1"  # They are never removed, and every reload changes the first one's tick.
PAIR = dict(zip(CHECKED, (1e6, -8e5), strict=True))


class Market:
    def __init__(self) -> None:
        self._chance, self._time, self._named = random.Random(0), START, SERIES
        self.closes = {f"S{number}": 100.0 for number in range(SERIES)}

    def step(self) -> list[Bar]:
        bars = []
        for _ in range(STEP // SERIES):
            self._time += MINUTE
            for symbol, close in self.closes.items():
                self.closes[symbol] = close = close * (1 + self._chance.gauss(0, 0.001))
                bars.append(Bar(SeriesKey(symbol, "1m"), self._time, close))
        return roughened(bars, self._chance, 10 * SERIES)

    def positions(self) -> dict[str, float]:
        return {symbol: self._chance.gauss(0, 1e5) for symbol in self.closes}

    def replace_some(self) -> list[str]:
        gone = list(self.closes)[len(CHECKED) :][:REPLACED]
        for symbol in gone:
            del self.closes[symbol]
            self.closes[f"S{self._named}"], self._named = 100.0, self._named + 1
        return gone


def tick_of(change: int) -> float:
    return 0.01 * (1 + change % 2)


def settings(url: str, change: int) -> str:
    """Each change adds or takes away a source and a sink."""
    text = f"[[series]]\nmatch = ['{CHECKED[0]}']\ntick = {tick_of(change)}\n"
    text += f"[[sources]]\nurl = '{url}'\n[[sinks]]\nname = 'steady'\nurl = '{url}'\n"
    text += f"[[sources]]\nurl = '{url}'\npositions = true\n"
    text += "[[books]]\nname = 'all'\ninterval = '1m'\n[[books]]\nname = 'pair'\ninterval = '1m'\n"
    text += f"[books.positions]\n{tomli_w.dumps(PAIR)}"
    passing = f"name = 'passing {change}'\nurl = '{url}'\n"
    if change % 2:
        text += f"[[sources]]\n{passing}topics = ['other/#']\n"
    if change % 10 == 1:
        text += f"[[sinks]]\n{passing.replace('passing', 'copy')}prefix = 'copy'\n"
    return text


def wait_for(daemon: Daemon, bars: int) -> None:
    """Wait until so many bars have been taken, and all their results have been published."""
    daemon.until(lambda: daemon.metric("bars_total") + daemon.metric("corrections_total") == bars)
    daemon.until(lambda: daemon.metric("backlog", link="steady") == 0)


def main(total: int = 5_000_000) -> None:
    market, checked, sent, change = Market(), [], 0, 0
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        broker, config = stack.enter_context(Mosquitto(folder)), folder / "settings.toml"
        config.write_text(settings(broker.url, change))
        daemon = stack.enter_context(
            Daemon("--config", config, "--state", folder / "state")
        ).ready()
        publisher = stack.enter_context(broker.client())
        process, visitors = psutil.Process(daemon.process.pid), deque()

        print("| Bars | Memory, MB | File handles | Database, MB | Reloads | Removed |")
        print("|---" * 6 + "|")
        for done in range(STEP, total + 1, STEP):
            visitors.append(ExitStack())
            if done % REPORT_EVERY == STEP:  # One that never reads, until it is dropped.
                stack.enter_context(daemon.stream(max_queue=1, ping_interval=None, close_timeout=0))
            visitors[-1].enter_context(daemon.stream("?symbols=S0,S1", max_queue=None))
            if len(visitors) > 5:
                visitors.popleft().close()

            bars = market.step()
            checked += [bar for bar in bars if bar.key.symbol in CHECKED]
            frames = (as_json(bars[at : at + MESSAGE]) for at in range(0, len(bars), MESSAGE))
            publisher.publish("bars/all", *frames)
            publisher.publish("positions/all", {"positions": market.positions()})
            if done % CHANGE_EVERY == CHANGE_EVERY // 2:  # With those bars still on their way.
                config.write_text(settings(broker.url, change := change + 1))
                daemon.reload()
            if sent:
                daemon.json("/api/history?symbol=S1")
                daemon.json("/api/risk?book=pair&positions=S1:5e4")
            wait_for(daemon, sent := sent + len(bars))
            if done % CHANGE_EVERY == 0:
                streamvol("series", "remove", *market.replace_some(), "--state", folder / "state")
            if done % REPORT_EVERY == 0:
                database = sum(file.stat().st_size for file in folder.glob("state/state.db*"))
                # Libraries' pages are left out: the system drops them at will, which hides growth.
                memory = process.memory_info()
                figures = (
                    *(done, (memory.rss - memory.shared) / 1e6, process.num_fds(), database / 1e6),
                    *(change, done // CHANGE_EVERY * REPLACED),
                )
                print("|", " | ".join(f"{figure:,.0f}" for figure in figures), "|", flush=True)
        for visitor in visitors:
            visitor.close()
        latest = {result["symbol"]: result for result in daemon.json("/api/series")}
        book = daemon.json("/api/risk?book=pair")
        assert daemon.metric("rejected_total") == 0
        assert "Traceback" not in daemon.log, daemon.log
    rule = SeriesRule(CHECKED[:1], {"tick": tick_of(change)})
    expected = {result["symbol"]: result for result in expected_results(checked, series=(rule,))}
    assert [latest[symbol] for symbol in CHECKED] == [expected[symbol] for symbol in CHECKED]
    final = pd.DataFrame(map(as_message, {bar[:2]: bar for bar in checked}.values()))
    table = {"match": CHECKED[0], "tick": tick_of(change)}
    rows = estimate_book(final.sort_values("time"), PAIR, shares=True, series=[table])
    assert not differences(book, rows.iloc[-1])
    print(f"No bar was refused. {', '.join(CHECKED)} and their book end as unbroken ones do.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
