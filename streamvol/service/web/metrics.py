"""The daemon's numbers for Prometheus, read when they are asked for."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import get_args

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from streamvol.bus.links.link import State
from streamvol.common.version import __version__
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookResult
from streamvol.data.intervals import SECOND, interval_length
from streamvol.data.message import Backtest, Result
from streamvol.data.zones import Zone
from streamvol.engine.sessions.open_time import trading_seconds
from streamvol.service.committed import Committed
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.history.vendors.scheduler import CatchUp
from streamvol.service.process.reloads import Reloads
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.publish.latest_books import LatestBooks
from streamvol.service.publish.outbox import Outbox
from streamvol.service.status.counters import Counters
from streamvol.service.status.feed_watch import FeedWatch
from streamvol.service.status.health import Health
from streamvol.service.status.latency import LatencyHistogram
from streamvol.service.status.rejections import Rejections
from streamvol.store.damage import MOST_NAMED, DamageWatch

Samples = float | None | Iterable[tuple[Sequence[str], float | None]]

_decode = msgspec.json.Decoder(Result).decode


class Metrics:
    def __init__(self) -> None:
        self._collectors: list[Callable[[], Iterable[Metric]]] = []
        self._registry = CollectorRegistry()
        self._latencies: dict[str, LatencyHistogram] = {}
        ProcessCollector(namespace="streamvol", registry=self._registry)
        self._registry.register(self)

    def add(self, *collectors: Callable[[], Iterable[Metric]]) -> None:
        self._collectors += collectors

    def latency_observer(self, to: str) -> Callable[[float], None]:
        return self._latencies.setdefault(to, LatencyHistogram()).observe

    def on_commit(self, event: Committed) -> None:
        if event.live and event.messages:
            observe, sent = self.latency_observer("stream"), time.monotonic()
            for received in event.live.received:
                observe(sent - received)

    def drop_latency(self, to: str) -> None:
        del self._latencies[to]

    def render(self) -> bytes:
        """May run on another thread: it copies each collection before walking it."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        for collect in self._collectors:
            yield from collect()
        family = HistogramMetricFamily(
            "streamvol_latency_seconds",
            "From a message's receipt until its results were sent to /stream or a sink confirmed.",
            labels=["to"],
        )
        for to, histogram in list(self._latencies.items()):
            family.add_metric([to], histogram.buckets(), histogram.total_seconds)
        yield family


def of_bars(counters: Counters, rejections: Rejections) -> Iterator[Metric]:
    yield _counter("bars", "Live bars accepted, without corrections.", counters.bars)
    yield _counter("corrections", "Corrections of a bar accepted.", counters.corrections)
    yield _counter("history_bars", "Bars accepted from history.", counters.history_bars)
    yield _counter("parts", "Live bars and trades taken into built bars.", counters.parts)
    yield _counter(
        "outside_session",
        "Live bars and trades left out for being outside the calendar's sessions.",
        counters.outside_hours,
    )
    yield _counter("rejected", "Bars and messages not used.", _by(rejections.counts), "reason")
    yield _counter("flagged", "Live bars flagged.", _by(counters.flags), "flag")
    yield _counter(
        "value_at_risk_checks",
        "Live bars that tested the one-bar value at risk when first published.",
        counters.risk_checks,
    )
    yield _counter(
        "value_at_risk_breaches",
        "Live bars that lost more than that value at risk.",
        counters.risk_breaches,
    )


def of_freshness(
    counters: Counters, latest: LatestMessages, calendar_of: Callable[[SeriesKey], str | None]
) -> Iterator[Metric]:
    now = time.time()
    last = counters.last_bar or counters.started
    keys = list(latest.payloads)
    intervals, calendars = {key.interval for key in keys}, set(map(calendar_of, keys))
    yield _gauge(
        "last_bar_age_seconds",
        "Time since a new live bar was accepted, or since the start if none has been.",
        now - last,
    )
    yield _gauge(
        "last_bar_trading_age_seconds",
        "The part of the last bar's age during which a series' market was open.",
        max((trading_seconds(each, last, now) for each in calendars), default=now - last),
    )
    yield _gauge(
        "shortest_interval_seconds",
        "The shortest bar length among the series held.",
        min((interval_length(interval) / SECOND for interval in intervals), default=None),
    )


def of_health(
    health: Health, queue: BarQueue, latest: LatestMessages, books: LatestBooks, counters: Counters
) -> Iterator[Metric]:
    watchers = list(latest.watchers | books.watchers)
    depths = {
        "intake": queue.depth,
        "stream": max((len(watcher.waiting) for watcher in watchers), default=0),
    }
    yield _gauge("build_info", "The version running.", _by({__version__: 1}), "version")
    yield _gauge("ready", "1 when /readyz answers 200.", not health.problems())
    yield _gauge("disk_writable", "0 while writes fail.", not health.disk_trouble())
    yield _gauge("series", "Series held.", len(latest.payloads))
    yield _gauge(
        "queue_depth",
        "Bars awaiting the engine, and results awaiting the slowest /stream client.",
        _by(depths),
        "queue",
    )
    yield _gauge("stream_clients", "Clients of /stream.", len(watchers))
    yield _counter("stream_clients_dropped", "Clients dropped as slow.", counters.dropped_clients)


def of_links(health: Health, outboxes: Sequence[Outbox]) -> Iterator[Metric]:
    links, outboxes = health.links, list(outboxes)
    states = [
        ((link.role, link.name, state), link.state == state)
        for link in links
        for state in get_args(State)
    ]
    up = [((link.role, link.name), link.state == "up") for link in links]
    made = [((link.role, link.name), link.connections) for link in links]
    yield _gauge("link_up", "1 while a source or sink works.", up, "role", "link")
    yield _gauge("link_state", "1 for a link's state.", states, "role", "link", "state")
    yield _counter("link_connections", "Connections made.", made, "role", "link")
    sources = [link for link in links if link.role == "source"]
    yield _counter(
        "sessions_lost",
        "Times that a broker had lost bars that it kept for a source.",
        [((link.name,), link.losses) for link in sources],
        "link",
    )
    yield _gauge(
        "session_lost_timestamp_seconds",
        "When a broker was last found to have lost bars, in Unix time, or 0.",
        [((link.name,), link.last_loss) for link in sources],
        "link",
    )
    backlogs = {outbox.sink.link.name: outbox.backlog for outbox in outboxes}
    published = {outbox.sink.link.name: outbox.published for outbox in outboxes}
    yield _gauge("backlog", "Results that a sink has yet to confirm.", _by(backlogs), "link")
    yield _counter("published", "Results that a sink has confirmed.", _by(published), "link")


def of_silence(watch: FeedWatch, latest: LatestMessages) -> Iterator[Metric]:
    silent, most = watch.silent, latest.most_labelled
    named = [((*key, source or ""), 1) for key, source, _ in silent[:most]]
    yield _gauge("silent_series", "Series whose bars are overdue.", len(silent))
    if named:
        yield _gauge("series_silent", "1 for each of them.", named, "symbol", "interval", "link")
    yield _gauge(
        "calendars_ending",
        "Calendars that end within a month, or have ended.",
        len(watch.calendar_warnings),
    )


def of_history(catch_up: CatchUp) -> Iterator[Metric]:
    text = "Series that wait for their vendor's history."
    yield _gauge("history_lacking_series", text, catch_up.lacking())
    yield _counter("history_errors", "Requests for history that failed.", catch_up.errors())


def of_clock(leads: Callable[[], dict[str, float]]) -> Iterator[Metric]:
    text = "How far ahead of this machine's clock accepted bars have lately started."
    yield _gauge("clock_lead_seconds", text, max(leads().values(), default=0))


def of_reloads(reloads: Reloads) -> Iterator[Metric]:
    yield _counter("reloads", "Reloads of the settings.", _by(reloads.outcomes), "outcome")
    yield _gauge("last_reload_successful", "0 if the last reload failed.", not reloads.last_error)
    text = "Changed settings that wait for a restart."
    yield _gauge("settings_awaiting_restart", text, len(reloads.held_back))


def of_damage(watch: DamageWatch) -> Iterator[Metric]:
    files = watch.damaged_files()
    yield _gauge("damaged_files", "Stored files that are damaged or missing.", len(files))
    if named := dict.fromkeys(files[:MOST_NAMED], 1):
        yield _gauge("file_damaged", "1 for each of them.", _by(named), "file")


def of_series(latest: LatestMessages, started: float) -> Iterator[Metric]:
    labels = ("symbol", "interval")
    payloads = {key: latest.payloads.get(key) for key in list(latest.labelled)}
    results = {key: _decode(payload) for key, payload in payloads.items() if payload}
    readings: dict[str, tuple[str, Callable[[Result], float | None]]] = {
        "sigma_hat": ("The search's volatility of one bar.", lambda r: r.sigma_hat),
        "filter_sigma": ("The filter's volatility of one bar.", lambda r: r.filter.sigma),
        "filter_sigma_annual": ("The filter's, annualised.", lambda r: r.filter.sigma_annual),
        "filter_sigma_annual_adjusted": (
            "The filter's, annualised, without the patterns of the day and the week.",
            lambda r: r.filter.sigma_annual_adjusted,
        ),
    }
    for name, (text, read) in readings.items():
        samples = [((*key, *_changes(r)), read(r)) for key, r in results.items()]
        yield _gauge(name, text, samples, *labels, "changes")
    yield from _of_losses(results)
    yield from _of_backtests(
        "backtest",
        [(key, r.backtest) for key, r in results.items() if r.backtest],
        "symbol",
        "interval",
    )
    now = time.time()
    yield _gauge(
        "series_last_bar_age_seconds",
        "Time since the series' latest bar came live, or since the start if none has.",
        [(key, now - latest.received.get(key, started)) for key in results],
        *labels,
    )


def _of_losses(results: dict[SeriesKey, Result]) -> Iterator[Metric]:
    labels = ("symbol", "interval", "horizon")
    firsts, levels = [], []
    for key, result in results.items():
        for first in result.filter.forecasts[:1]:
            names, changes = (*key, str(first.h)), _changes(result)
            firsts.append(((*names, *changes), first))
            levels += [((*names, f"{r.level:g}", r.side, *changes), r) for r in first.risk]
    for name in ("value_at_risk", "expected_shortfall"):
        text = f"{name.replace('_', ' ')} over the first horizon, as a log loss or in points."
        losses = [(names, forecast[name]) for names, forecast in firsts]
        yield _gauge(f"filter_{name}", f"The 99% {text}", losses, *labels, "changes")
        if levels:
            by_level = [(names, risk[name]) for names, risk in levels]
            text = f"For each level and side, the {text}"
            yield _gauge(
                f"filter_level_{name}", text, by_level, *labels, "level", "side", "changes"
            )


def _changes(result: Result) -> tuple[str, ...]:
    """Give the last label of a size. Log returns have none, so their released series go on."""
    return () if result.changes == "log" else (result.changes,)


def of_books(
    latest: LatestBooks, calendar_of: Callable[[SeriesKey], str | None]
) -> Iterator[Metric]:
    """Give each book's risk. Positions are confidential, so nothing names or sizes a member."""
    if not (books := [((each.book or "",), each) for each in latest.results()]):
        return
    forecasts = [((*name, str(f.h)), f) for name, each in books for f in each.forecasts]
    for field in ("value_at_risk", "expected_shortfall"):
        text = f"The book's 99% {field.replace('_', ' ')} over each horizon, in money."
        losses = [(labels, forecast[field]) for labels, forecast in forecasts]
        yield _gauge(f"book_{field}", text, losses, "book", "horizon")
    readings: dict[str, tuple[str, Callable[[BookResult], float | None]]] = {
        "limit": ("The limit on its one-bar value at risk.", lambda b: b.limit),
        "over_limit": ("1 while its limit is passed.", lambda b: "over_limit" in b.flags),
        "incomplete": ("1 while a member is missing.", lambda b: "incomplete" in b.flags),
        "members": ("Symbols that the book holds.", lambda b: len(b.positions)),
        "missing_members": ("Members that are missing.", lambda b: len(b.missing)),
        "interval_seconds": (
            "The length of a row.",
            lambda b: interval_length(b.interval) / SECOND,
        ),
        "end_timestamp_seconds": (
            "When its latest row ended, in Unix time.",
            lambda b: b.end.timestamp() if b.end else None,
        ),
        "trading_age_seconds": (
            "The time since then during which a member's market was open.",
            lambda b: _trading_age(b, calendar_of),
        ),
    }
    for name, (text, read) in readings.items():
        yield _gauge(f"book_{name}", text, [(labels, read(b)) for labels, b in books], "book")
    yield from _of_backtests("book_backtest", [(labels, b.backtest) for labels, b in books], "book")


def _trading_age(book: BookResult, calendar_of: Callable[[SeriesKey], str | None]) -> float | None:
    if book.end is None:
        return None
    calendars = {calendar_of(SeriesKey(each.symbol, book.interval)) for each in book.positions}
    end, now = book.end.timestamp(), time.time()
    return max((trading_seconds(each, end, now) for each in calendars), default=None)


def _of_backtests(
    prefix: str, backtests: Sequence[tuple[Sequence[str], Backtest]], *labels: str
) -> Iterator[Metric]:
    readings: dict[str, tuple[str, Callable[[Backtest], int]]] = {
        "tests": ("Tests of the one-bar 99% value at risk, up to the last 250.", lambda b: b.tests),
        "breaches": ("Breaches among the backtest's tests.", lambda b: b.breaches),
        "zone": ("0 for green, 1 for yellow, 2 for red.", lambda b: get_args(Zone).index(b.zone)),
    }
    for name, (text, read) in readings.items():
        samples = [(key, read(backtest)) for key, backtest in backtests]
        yield _gauge(f"{prefix}_{name}", text, samples, *labels)


def _by(values: dict[str, int]) -> Samples:
    return [((label,), value) for label, value in dict(values).items()]


def _gauge(name: str, text: str, samples: Samples, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"streamvol_{name}", text, labels=labels), samples)


def _counter(name: str, text: str, samples: Samples, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"streamvol_{name}", text, labels=labels), samples)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, samples: Samples) -> Metric:
    for labels, value in samples if isinstance(samples, Iterable) else [((), samples)]:
        if value is not None:
            family.add_metric(labels, float(value))
    return family
