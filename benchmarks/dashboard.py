"""The dashboard with 10,000 series that each take a bar a second, and what its table costs."""

import statistics
import threading
import time
from collections.abc import Iterator

import msgspec

from benchmarks.harness import Row, best_times, print_table
from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.dashboard.overview import Overview
from tests.support.browser import Dashboard, chromium
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, market

MANY, FEW = 10_000, 100
WARM_BARS, LIVE_BARS = 22, 12

# Sorts, searches and scrolls in turn, and times each from the event to the frame after it.
_EXERCISE = """async (seconds) => {
  const [grid, search] = ["grid", "search"].map((id) => document.getElementById(id));
  const acts = [
    () => grid.querySelector("[data-sort=sigma]").click(),
    () => {
      search.value = search.value ? "" : "s";
      search.dispatchEvent(new Event("input"));
    },
    () => (grid.scrollTop = Math.random() * grid.scrollHeight),
  ];
  const times = [];
  for (const end = performance.now() + 1000 * seconds; performance.now() < end; ) {
    const start = performance.now();
    acts[times.length % acts.length]();
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    times.push(performance.now() - start);
    await new Promise((done) => setTimeout(done, 50));
  }
  return times;
}"""


def measure() -> Iterator[Row]:
    yield from _daemon_costs()
    with chromium() as browser:
        many, few = (_response_times(browser, series) for series in (MANY, FEW))
    yield Row(
        f"Sorting, searching and scrolling {MANY:,} live series",
        f"the same with {FEW}",
        statistics.median(many) / statistics.median(few),
        f"median {statistics.median(many):.0f} ms and {statistics.median(few):.0f} ms; "
        f"slowest {max(many):.0f} ms and {max(few):.0f} ms",
    )


def _symbols(series: int) -> list[str]:
    return [f"S{number}" for number in range(series)]


def _daemon_costs() -> Iterator[Row]:
    bars = market(WARM_BARS + 5, _symbols(MANY), "1s")
    engine, overview = Engine(Options(), threads=1), Overview()
    results = engine.process(Bars.of(bars[: WARM_BARS * MANY])).results
    overview.note(results, live=True)
    rounds = iter(
        [Bars.of(bars[n * MANY : (n + 1) * MANY]) for n in range(WARM_BARS, WARM_BARS + 5)]
    )
    estimating, noting, answering = best_times(
        lambda: engine.process(next(rounds)),
        lambda: overview.note(results[-MANY:], live=True),
        lambda: msgspec.json.encode(overview.since(None)),
    )
    for work, seconds in (("Keeping the dashboard's table", noting), ("Sending it", answering)):
        each = f"{seconds / MANY * 1e6:.2f} µs and {estimating / MANY * 1e6:.1f} µs a bar"
        yield Row(work, "estimating the same bars", seconds / estimating, each)


def _response_times(browser, series: int) -> list[float]:
    bars = market(WARM_BARS + LIVE_BARS, _symbols(series), "1s")
    frames = [as_json(bars[start : start + series]) for start in range(0, len(bars), series)]

    def play() -> None:
        for frame in frames[WARM_BARS:]:
            feed.send(frame)
            time.sleep(1)

    with Feed() as feed, Daemon("--source", feed.url) as daemon:
        daemon.ready()
        feed.send(*frames[:WARM_BARS])
        daemon.reaches(WARM_BARS * series, "bars_total")
        tab = Dashboard(browser).open(daemon.url)
        tab.shows("S0")
        playing = threading.Thread(target=play)
        playing.start()
        times = tab.page.evaluate(_EXERCISE, LIVE_BARS - 1)
        playing.join()
        tab.context.close()
    return times


if __name__ == "__main__":
    print_table(measure())
