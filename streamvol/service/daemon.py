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
from streamvol.data.verdicts import Verdict
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.server import control_socket, serve_commands
from streamvol.service.dashboard.overview import Overview
from streamvol.service.dashboard.routes import TRUTH_PATH, dashboard_routes
from streamvol.service.flow import clock_guard
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.commits import Commits
from streamvol.service.flow.housekeeping import REJECTIONS_NOTE, Housekeeping
from streamvol.service.flow.link_memory import LINKS_NOTE, recall_links
from streamvol.service.flow.pipeline import Pipeline
from streamvol.service.history.files import HistoryFiles
from streamvol.service.history.merger import History
from streamvol.service.history.vendors.scheduler import CatchUp
from streamvol.service.links.sinks import RunningSinks
from streamvol.service.links.sources import RunningSources
from streamvol.service.process.logs import configure_logging
from streamvol.service.process.reloads import Reloads
from streamvol.service.process.systemd import notify
from streamvol.service.process.tasks import Tasks
from streamvol.service.process.worker import Worker
from streamvol.service.publish.encoding import outgoing
from streamvol.service.publish.fanout import Fanout, Removal
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.settings.reloaded import Reloaded, reloaded
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import Settings
from streamvol.service.status.advice import Advice
from streamvol.service.status.counters import Counters
from streamvol.service.status.feed_watch import FeedWatch
from streamvol.service.status.health import Health
from streamvol.service.status.options_in_force import OptionsInForce
from streamvol.service.status.rejections import Rejections
from streamvol.service.status.rival_sources import RivalSources
from streamvol.service.web import metrics
from streamvol.service.web.api import result_routes, status_routes
from streamvol.service.web.http import Route
from streamvol.service.web.server import WebServer
from streamvol.service.web.stream import Stream
from streamvol.store.database import CannotWriteError
from streamvol.store.durable_engine import DurableEngine

log = logging.getLogger("streamvol")

REJECTION_REASONS = tuple(
    sorted(
        {*REASONS, clock_guard.REASON, *(v.name.lower() for v in Verdict if v > Verdict.CORRECTED)}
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
        self._rivals, self._options = RivalSources(limits.series), OptionsInForce(resolved.options)
        self._counters, self._rejections = Counters(), Rejections(REJECTION_REASONS)
        self._metrics, self._advice = metrics.Metrics(), Advice(resolved.options)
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
        resolved = self._resolved
        async with AsyncExitStack() as stack:
            self._durable = DurableEngine(
                resolved.state,
                resolved.options,
                self._settings.archive,
                self._settings.limits.revise_bars,
            )
            stack.callback(self._durable.close)
            self._control = resolved.state and stack.enter_context(control_socket(resolved.state))
            self._durable.check(self._rebuild)
            self._worker = Worker()
            stack.callback(self._worker.close)
            stack.callback(self._leave_if_cold)

            self._tasks = tasks = Tasks()
            self._assemble()
            self._server = server = self._web_server()
            address = await server.start()
            stack.push_async_callback(server.stop)
            log.info("streamvol %s is listening on %s", __version__, address)

            stack.push_async_callback(tasks.cancel_all)
            await self._work(tasks, address)
        log.info("stopped")

    def _assemble(self) -> None:
        durable, worker, tasks, resolved = self._durable, self._worker, self._tasks, self._resolved
        limits, identity = self._settings.limits, durable.identity if resolved.state else None
        self._rejections.recall(durable.journal.note(REJECTIONS_NOTE, ()))
        memory = recall_links(durable.journal, self._rejections)
        self._sources = RunningSources(tasks, identity, memory, self._rivals)
        self._sources.open(resolved.sources)
        durable.journal.save_progress(durable.journal.cursors(), {LINKS_NOTE: memory.stored()})
        observers = [self._overview.note, self._advice.note]
        self._fanout = fanout = Fanout([], self._latest, observers, limits.backlog)
        fanout.forgetters.append(self._forget)
        self._commits = Commits(durable, worker, fanout)
        self._sinks = RunningSinks(tasks, identity, self._commits, self._metrics)
        self._sinks.open(resolved.sinks)
        self._housekeeping = Housekeeping(
            durable, worker, fanout.outboxes, self._rejections, memory
        )
        self._history = History(self._commits, self._counters)
        self._history_files = HistoryFiles(self._history, self._commits)
        held = durable.journal.note(clock_guard.NOTE, ())
        self._guard = clock_guard.ClockGuard(limits.future_seconds, held)
        self._health = Health(self._links, worker.disk_trouble, fanout.backlog_is_full)
        self._feed_watch = FeedWatch(
            self._sources.links,
            self._latest.payloads,
            self._options.calendar_of,
            self._options.is_built,
        )
        self._catch_up = CatchUp(tasks, self._history, self._commits)

    def _links(self) -> list[Link]:
        sinks = [outbox.sink.link for outbox in list(self._fanout.outboxes)]
        return [link for link, _ in self._sources.links] + sinks

    def _web_server(self) -> WebServer:
        settings, token, health = self._settings, self._resolved.token, self._health
        counters, latest, outboxes = self._counters, self._latest, self._fanout.outboxes
        self._metrics.add(
            partial(metrics.of_bars, counters, self._rejections),
            partial(metrics.of_freshness, counters, latest, self._options.calendar_of),
            partial(metrics.of_health, health, self._queue, latest, counters),
            partial(metrics.of_links, health, outboxes),
            partial(metrics.of_silence, self._feed_watch, latest),
            partial(metrics.of_history, self._catch_up),
            partial(metrics.of_clock, self._guard.leads),
            partial(metrics.of_reloads, self._reloads),
            partial(metrics.of_series, latest, counters.started),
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
                self._metrics,
                lambda: self._resolved.token is not None,
            ),
            **result_routes(latest, self._durable),
            **dashboard_routes(
                self._overview, self._durable, lambda: self._resolved.options, health, knows_truth
            ),
            **self._additions.routes,
        }
        self._stream = Stream(latest, counters, settings.limits.clients)
        return WebServer(settings.listen, settings.http, token, routes, self._stream)

    async def _work(self, tasks: Tasks, address: str) -> None:
        durable, worker, health = self._durable, self._worker, self._health
        pipeline = Pipeline(
            self._queue,
            self._guard,
            self._commits,
            self._counters,
            self._rejections,
            self._advice,
            self._catch_up.note,
            self._metrics.latency_observer("stream"),
        )
        # Bars queue up during the warm-up, so none falls between history and the feed.
        self._sources.start(pipeline.deliver)
        self._sinks.start()
        housekeeping = self._housekeeping
        tasks.start("saving progress", housekeeping.keep_saving())
        stopping = tasks.start("waiting for a signal", self._stop.wait(), may_end=True)
        warming = tasks.start("warming up", self._warm_up(), may_end=True)
        await tasks.until(warming, stopping)
        if not warming.done():
            self._stopped_cold = True
            return

        notify("READY=1")
        merging = [tasks.start("merging history", self._finish_warming(), may_end=True)]
        reloading = self._reloads.run(self._prepare_reload, self._apply, self._stop.is_set)
        merging.append(tasks.start("reloading", reloading))
        if self._control and (folder := self._resolved.state):
            changes = SeriesChanges(self._commits, self._history)
            merging.append(tasks.start("commands", serve_commands(self._control, folder, changes)))
        self._catch_up.start()
        tasks.start("housekeeping", housekeeping.run(self._queue, health))
        tasks.start("watching the feeds", self._feed_watch.run())
        working = tasks.start("the pipeline", pipeline.run(), may_end=True)
        companion = self._additions.companion
        companions = [tasks.start("the demo", companion(address), True)] if companion else []
        await tasks.until(stopping)

        health.phase, worker.patient = "stopping", False
        notify("STOPPING=1")
        log.info("stopping")
        self._queue.close()
        await tasks.until(working)
        async with self._commits.turn:  # So that no change is left computed and not stored.
            await tasks.cancel(*merging)
        await self._catch_up.stop()
        await tasks.cancel(*companions)
        await self._sources.stop()
        await tasks.until(tasks.start("draining", self._sinks.drain(), may_end=True))
        await self._catch_up.save(everything=True)
        await worker.call(durable.seal)
        await housekeeping.save()
        self._rejections.report_unlogged(at_once=True)

    def _leave_if_cold(self) -> None:
        """A compilation or a rebuild cannot be interrupted, and leaving is as safe as a crash."""
        if self._stopped_cold:
            log.info("stopped")
            os._exit(0)

    async def _warm_up(self) -> None:
        durable, worker, settings = self._durable, self._worker, self._settings
        self._health.phase = "compiling kernels and restoring state"
        restore = partial(durable.restore, settings.threads, settings.limits.series, self._rebuild)
        await worker.call(restore)
        latest = await worker.call(durable.latest)
        encoded = await worker.call(partial(outgoing, latest))
        self._latest.post(encoded, live=False)
        self._sinks.hand_over_latest(self._fanout.outboxes)
        self._fanout.note(latest, live=False)
        await self._catch_up.drop_stale_notes()
        self._health.phase = "loading history"
        if self._resolved.history:
            await self._history_files.load(self._resolved.history, settings.reading)
        if self._additions.history:
            await self._history_files.load_batches(self._additions.history)
        self._advice.start_with(await worker.call(durable.latest))
        await self._catch_up.follow(self._sources.links, self._resolved.vendors)
        await worker.call(partial(durable.inputs.builder.renew_timers, clock_guard.now()))
        # numba leaves a million objects behind, and each full collection would walk them all.
        gc.freeze()

    async def _finish_warming(self) -> None:
        """Live bars already count, since recomputing a long series may take a while."""
        while not self._history_files.is_finished:
            try:
                await self._history_files.finish()
            except CannotWriteError as error:
                log.error("history: %s; trying again in a minute", error)
                await asyncio.sleep(60)
        if not self._stop.is_set():
            self._health.phase = ""
        log.info("warm, with %s series", f"{len(self._latest.payloads):,}")

    async def _prepare_reload(self) -> Reloaded:
        if (read := self._read_settings) is None:
            raise InputError("the demo has no settings to read")
        found = await asyncio.to_thread(lambda: reloaded(self._resolved, read()))
        if found.resolved.options != self._resolved.options:
            await self._history.reconfigure(found.resolved.options)
        return found

    async def _apply(self, resolved: ResolvedSettings) -> None:
        old, self._resolved = self._resolved, resolved
        settings, limits = resolved.settings, resolved.settings.limits
        if settings.log != old.settings.log:
            configure_logging(settings.log)
        self._server.allow(settings.http, resolved.token)
        self._advice.options = resolved.options
        self._options.use(resolved.options)
        self._latest.label_at_most(limits.labelled_series)
        self._fanout.backlog_limit, self._stream.most_clients = limits.backlog, limits.clients
        self._guard.allowed_seconds, self._rivals.most_series = limits.future_seconds, limits.series
        await self._worker.call(partial(self._durable.set_limits, limits.series, settings.archive))
        # Sinks first: one whose backlog is full holds up the bars that a source waits to commit.
        await self._sinks.change(resolved.sinks, self._housekeeping.saving)
        await self._sources.change(resolved.sources, self._follow_sources)

    async def _follow_sources(self) -> None:
        await self._housekeeping.save()  # A session's subscriptions are known before they are made.
        self._feed_watch.follow(self._sources.links)
        await self._catch_up.follow(self._sources.links, self._resolved.vendors)
        self._catch_up.start()

    def _forget(self, removal: Removal) -> None:
        self._overview.forget(removal.slots.values())
        self._advice.forget(removal.slots)
        self._options.forget()
        self._catch_up.forget(removal.slots, removal.is_gone)
        self._sources.forget(removal.is_gone)
        self._feed_watch.forget(removal.is_gone)
        if self._guard.forget(removal.is_gone):
            storing = self._commits.make(lambda: ((), {clock_guard.NOTE: self._guard.held()}))
            self._tasks.start("storing the bars that are ahead", storing, may_end=True)
