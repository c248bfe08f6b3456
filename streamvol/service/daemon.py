"""The daemon's life: start, run and reload until told to stop, drain."""

import asyncio
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from streamvol.bus.decoding.decode import REASONS
from streamvol.bus.links.link import Link
from streamvol.common.errors import InputError
from streamvol.common.version import __version__
from streamvol.data.bars import Bars
from streamvol.data.holdings import BAD_POSITIONS
from streamvol.data.verdicts import Verdict
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.server import control_socket, serve_commands
from streamvol.service.books.running import Books
from streamvol.service.dashboard.overview import Overview
from streamvol.service.dashboard.routes import TRUTH_PATH, dashboard_routes
from streamvol.service.flow import clock_guard
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.clock_guard import ClockGuard
from streamvol.service.flow.housekeeping import Housekeeping
from streamvol.service.flow.pipeline import Pipeline
from streamvol.service.flow.writer import Writer
from streamvol.service.history.files import HistoryFiles
from streamvol.service.history.merger import Merger
from streamvol.service.history.vendors.scheduler import CatchUp
from streamvol.service.links.pipes import Pipes
from streamvol.service.links.sinks import RunningSinks
from streamvol.service.links.sources import RunningSources
from streamvol.service.process.logs import configure_logging
from streamvol.service.process.reloads import Reloads
from streamvol.service.process.systemd import notify
from streamvol.service.process.tasks import Tasks
from streamvol.service.process.worker import Worker
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.settings.reloaded import Reloadable, Reloaded, reloaded
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import Settings
from streamvol.service.status.advice import Advice
from streamvol.service.status.counters import Counters
from streamvol.service.status.feed_watch import FeedWatch
from streamvol.service.status.health import Health
from streamvol.service.status.options_in_force import OptionsInForce
from streamvol.service.status.rejections import Rejections
from streamvol.service.status.rival_sources import RivalSources
from streamvol.service.status.zero_watch import ZeroWatch
from streamvol.service.web import metrics
from streamvol.service.web.api import result_routes, status_routes
from streamvol.service.web.books import book_routes
from streamvol.service.web.forecast import forecast_routes
from streamvol.service.web.http import Route
from streamvol.service.web.server import WebServer
from streamvol.service.web.stream import Stream
from streamvol.store.database import CannotWriteError
from streamvol.store.notes import BARS_AHEAD, LINKS, REJECTIONS
from streamvol.store.segments import DamagedFileError
from streamvol.store.store import Store

log = logging.getLogger("streamvol")

REJECTION_REASONS = tuple(
    sorted(
        {
            *REASONS,
            clock_guard.REASON,
            BAD_POSITIONS,
            *(v.name.lower() for v in Verdict if v > Verdict.CORRECTED),
        }
    )
)


@dataclass(frozen=True)
class Additions:
    """What the demo brings to an otherwise ordinary daemon."""

    history: Iterable[Bars] = ()
    routes: Mapping[str, Route] = field(default_factory=dict)
    # Started with the daemon's address once it is warm, and cancelled when it stops.
    companion: Callable[[str], Coroutine[Any, Any, None]] | None = None


class Daemon:
    """The one place that knows every part, and gives each only those that it uses."""

    def __init__(
        self,
        resolved: ResolvedSettings,
        rebuild: bool = False,
        additions: Additions | None = None,
        read_settings: Callable[[], Settings] | None = None,
    ) -> None:
        self._resolved, self._rebuild, self._additions = resolved, rebuild, additions or Additions()
        self._read_settings, self._reloads = read_settings, Reloads()
        limits = resolved.settings.limits
        self._queue, self._overview = BarQueue(), Overview()
        self._latest = LatestMessages(limits.labelled_series)
        self._options = OptionsInForce(resolved.options)
        self._counters, self._rejections = Counters(), Rejections(REJECTION_REASONS)
        self._metrics, self._advice = metrics.Metrics(), Advice(resolved.options)
        self._zeros = ZeroWatch(resolved.options)
        self._stop = asyncio.Event()
        self._stopped_cold = False

    @property
    def _settings(self) -> Settings:
        return self._resolved.settings

    def stop(self) -> None:
        self._stop.set()

    async def run_until_signalled(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        # The worker takes the GIL back after each kernel and write, and would wait 5 ms for it.
        sys.setswitchinterval(0.001)
        with self._reloads.on_hangup():
            await self.run()

    async def run(self) -> None:
        resolved, revise_bars = self._resolved, self._settings.limits.revise_bars
        async with AsyncExitStack() as stack:
            self._store = Store(resolved.state, resolved.options, revise_bars)
            stack.callback(self._store.close)
            self._control = resolved.state and stack.enter_context(control_socket(resolved.state))
            self._store.check(self._rebuild)
            self._worker = Worker()
            stack.callback(self._worker.close)
            stack.callback(self._leave_if_cold)

            self._tasks = tasks = Tasks()
            self._assemble()
            address = await self._server.start()
            stack.push_async_callback(self._server.stop)
            log.info("streamvol %s is listening on %s", __version__, address)

            stack.push_async_callback(tasks.cancel_all)
            await self._work(tasks, address)
        self._pipes.raise_any_failure()
        log.info("stopped")

    def _assemble(self) -> None:
        store, tasks, resolved, limits = (
            self._store,
            self._tasks,
            self._resolved,
            self._settings.limits,
        )
        identity, rivals = store.identity if resolved.state else None, RivalSources(limits.series)
        self._rejections.recall(store.note(REJECTIONS) or ())
        memory = store.link_memory()
        self._sources = RunningSources(tasks, identity, memory, rivals)
        self._sources.open(resolved.sources)
        store.save_progress(None, [LINKS.set(memory)])
        self._fanout = fanout = Fanout(self._latest, limits.backlog)
        self._writer = writer = Writer(store, self._worker, fanout)
        self._sinks = RunningSinks(tasks, identity, writer, fanout, self._metrics)
        self._sinks.open(resolved.sinks)
        self._pipes = Pipes(self._sources, fanout.outboxes)
        self._housekeeping = Housekeeping(writer, fanout.outboxes, self._rejections, memory)
        self._merger = Merger(writer, self._counters)
        self._history_files = HistoryFiles(writer, self._merger)
        self._catch_up = CatchUp(tasks, writer, self._merger)
        self._guard = guard = ClockGuard(limits.future_seconds, store.note(BARS_AHEAD) or ())
        self._books = Books(writer, fanout.latest_books, self._rejections)
        self._pipeline = Pipeline(
            self._queue,
            guard,
            writer,
            self._bars_must_wait,
            self._pipes.has_unread_input,
            self._rejections,
            self._advice,
            self._books.holdings.take,
        )
        self._health = Health(self._links, self._worker.disk_trouble, fanout.backlog_is_full)
        self._feed_watch = FeedWatch(
            self._sources.links,
            self._latest.payloads,
            self._options.calendar_of,
            self._options.is_built,
        )
        self._server = self._web_server()
        self._metrics.latency_observer("stream")  # So that it is shown before its first bar.
        writer.observers += [self._metrics, self._overview, self._advice, self._counters]
        writer.observers += [self._catch_up, self._sources, self._feed_watch, self._pipeline]
        writer.observers.append(self._zeros)
        writer.observers.append(self._books)
        self._reloadable: list[Reloadable] = [self._server, self._advice, self._options]
        self._reloadable += [fanout, guard, rivals, self._zeros]

    def _bars_must_wait(self) -> bool:
        is_behind = self._fanout.backlog_is_full() or self._pipes.reader_is_behind()
        return is_behind and not self._stop.is_set()

    def _links(self) -> list[Link]:
        sinks = [outbox.sink.link for outbox in list(self._fanout.outboxes)]
        return [link for link, _ in self._sources.links] + sinks

    def _web_server(self) -> WebServer:
        settings, token, health = self._settings, self._resolved.token, self._health
        counters, latest, outboxes = self._counters, self._latest, self._fanout.outboxes
        self._metrics.add(
            partial(metrics.of_bars, counters, self._rejections),
            partial(metrics.of_freshness, counters, latest, self._options.calendar_of),
            partial(metrics.of_health, health, self._queue, latest, self._books.latest, counters),
            partial(metrics.of_links, health, outboxes),
            partial(metrics.of_silence, self._feed_watch, latest),
            partial(metrics.of_history, self._catch_up),
            partial(metrics.of_clock, self._guard.leads),
            partial(metrics.of_reloads, self._reloads),
            partial(metrics.of_damage, self._store.damage),
            partial(metrics.of_series, latest, counters.started),
            partial(metrics.of_books, self._books.latest, self._options.calendar_of),
        )
        knows_truth = TRUTH_PATH in self._additions.routes
        routes = {
            **status_routes(
                health,
                counters,
                self._rejections,
                latest,
                outboxes,
                self._feed_watch,
                self._reloads,
                self._store.damage,
                self._zeros,
                self._metrics,
                lambda: self._resolved.token is not None,
            ),
            **result_routes(latest, self._store),
            **forecast_routes(latest, self._writer),
            **book_routes(self._books, self._writer),
            **dashboard_routes(
                self._overview,
                self._books,
                self._writer,
                lambda: self._resolved.options,
                health,
                knows_truth,
            ),
            **self._additions.routes,
        }
        stream = Stream(latest, self._books.latest, counters, settings.limits.clients)
        return WebServer(settings.listen, settings.http, token, routes, stream)

    async def _work(self, tasks: Tasks, address: str) -> None:
        writer, health, pipeline = self._writer, self._health, self._pipeline
        # Bars queue up during the warm-up, so none falls between history and the feed.
        self._sources.start(pipeline.deliver)
        self._sinks.start()
        housekeeping = self._housekeeping
        tasks.start("watching the writer", writer.watch())
        tasks.start("saving progress", housekeeping.keep_saving())
        stopping = tasks.start("waiting for a signal", self._stop.wait(), may_end=True)
        warming = tasks.start("warming up", self._warm_up(), may_end=True)
        await tasks.until(warming, stopping)
        if not warming.done():
            self._stopped_cold = True
            return

        notify("READY=1")
        history = tasks.start("merging history", self._finish_warming(), may_end=True)
        reloading = self._reloads.run(self._prepare_reload, self._apply, self._stop.is_set)
        merging = [history, tasks.start("reloading", reloading)]
        if self._control and (folder := self._resolved.state):
            changes = SeriesChanges(writer, self._merger)
            merging.append(tasks.start("commands", serve_commands(self._control, folder, changes)))
        self._catch_up.start()
        tasks.start("housekeeping", housekeeping.run(self._queue, health))
        tasks.start("looking for damage", self._store.damage.run())
        tasks.start("watching the feeds", self._feed_watch.run())
        working = tasks.start("the pipeline", pipeline.run(), may_end=True)
        books = tasks.start("the books", self._books.run(), may_end=True)
        companion = self._additions.companion
        companions = [tasks.start("the demo", companion(address), True)] if companion else []
        endings = self._pipes.watch(tasks, partial(self._finish_input, history))
        await tasks.until(stopping, *endings)

        self.stop()
        health.phase, self._worker.patient = "stopping", False
        notify("STOPPING=1")
        log.info("stopping")
        async with writer.turn:  # A stop is not the end of the input, and closes no open bar.
            await tasks.cancel(*endings)
        await tasks.until(tasks.start("storing what was read", self._pipes.stop_reading(), True))
        self._queue.close()
        await tasks.until(working)
        async with writer.turn:  # So that no change is left computed and not stored.
            await tasks.cancel(*merging)
        await self._catch_up.stop()
        self._books.close()
        await tasks.until(books)
        await tasks.cancel(*companions)
        await self._sources.stop()
        await tasks.until(tasks.start("draining", self._sinks.drain(), may_end=True))
        await self._catch_up.save(everything=True)
        await writer.call(Store.write_everything)
        await housekeeping.save()
        self._rejections.report_unlogged(at_once=True)

    async def _finish_input(self, history: asyncio.Task[None]) -> None:
        """Make the last results, once the only source has ended."""
        await asyncio.wait([history])
        await self._pipeline.close_open_bars()
        await self._books.catch_up(at_once=True, is_end=True)
        if held := len(self._guard.held()):
            fate = "wait for the next start" if self._resolved.state else "are lost without --state"
            log.warning("%d bars are ahead of the clock, and %s", held, fate)

    def _leave_if_cold(self) -> None:
        """Exit at once, as safely as a crash: a compilation or a rebuild cannot be interrupted."""
        if self._stopped_cold:
            log.info("stopped")
            os._exit(0)

    async def _warm_up(self) -> None:
        writer, settings = self._writer, self._settings
        self._health.phase = "compiling kernels and restoring state"
        await self._books.prepare(settings.books)
        await writer.restore(settings.threads, settings.limits.series, self._rebuild)
        await writer.call(self._set_limits)
        await self._books.apply(settings.books)
        self._sinks.hand_over_latest(self._fanout.outboxes)
        await self._catch_up.drop_stale_notes()
        self._health.phase = "loading history"
        await self._load_history_files()
        if self._additions.history:
            await self._history_files.load_batches(self._additions.history)
        latest = await writer.call(Store.latest)
        self._advice.start_with(latest)
        self._feed_watch.start_with(latest)
        await self._catch_up.follow(self._sources.links, self._resolved.vendors)
        await writer.call(lambda store: store.renew_timers(clock_guard.now()))
        # numba leaves a million objects behind, and each full collection would walk them all.
        gc.freeze()

    async def _load_history_files(self) -> None:
        try:
            if self._resolved.history:
                await self._history_files.load(self._resolved.history, self._settings.reading)
        except DamagedFileError as error:
            log.error("history: it is left out until the next start: %s", error)

    async def _finish_warming(self) -> None:
        await self._finish_history_files()
        await asyncio.shield(self._tasks.start("warming the books", self._books.catch_up(), True))
        if not self._stop.is_set():
            self._health.phase = ""
        log.info("warm, with %s series", f"{len(self._latest.payloads):,}")

    async def _finish_history_files(self) -> None:
        """Put in the files' older bars. That may take a while, so live bars already count."""
        while True:
            try:
                await self._history_files.finish()
                break
            except CannotWriteError as error:
                log.error("history: %s; trying again in a minute", error)
                await asyncio.sleep(60)
            except DamagedFileError as error:
                log.error("history: its older bars are left out until the next start: %s", error)
                break

    async def _prepare_reload(self) -> Reloaded:
        if (read := self._read_settings) is None:
            raise InputError("the demo has no settings to read")
        found = await asyncio.to_thread(lambda: reloaded(self._resolved, read()))
        await self._books.prepare(found.resolved.settings.books)
        if found.resolved.options != self._resolved.options:
            await self._merger.reconfigure(found.resolved.options)
        return found

    async def _apply(self, resolved: ResolvedSettings) -> None:
        old, self._resolved = self._resolved, resolved
        if resolved.settings.log != old.settings.log:
            configure_logging(resolved.settings.log)
        for part in self._reloadable:
            part.apply(resolved)
        await self._writer.call(self._set_limits)
        # Sinks first: one whose backlog is full holds up the bars that a source waits to commit.
        await self._sinks.change(resolved.sinks, self._housekeeping.saving)
        await self._books.apply(resolved.settings.books)
        before, after = ({(b.name, b.interval) for b in s.settings.books} for s in (old, resolved))
        await self._sources.change(resolved.sources, self._follow_sources, bool(after - before))
        if self._history_files.is_over_limit:
            try:
                await self._load_history_files()
            except InputError as error:
                log.error("history: %s", error)
            await self._finish_history_files()

    async def _follow_sources(self) -> None:
        await self._housekeeping.save()  # A session's subscriptions are known before they are made.
        self._feed_watch.follow(self._sources.links)
        await self._catch_up.follow(self._sources.links, self._resolved.vendors)
        self._catch_up.start()

    def _set_limits(self, store: Store) -> None:
        archive = self._settings.archive
        store.set_limits(self._settings.limits.series, archive.roll_seconds, archive.retention_days)
