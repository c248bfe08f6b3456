"""The daemon's life: start, run until told to stop, drain."""

import asyncio
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from streamvol.bus.connect import open_sinks, open_sources
from streamvol.bus.decoding.decode import REASONS
from streamvol.common.version import __version__
from streamvol.engine.bars import Bars
from streamvol.engine.ordering import Verdict
from streamvol.service.dashboard.routes import TRUTH_PATH, dashboard_routes
from streamvol.service.flow import clock_guard
from streamvol.service.flow.encoding import outgoing
from streamvol.service.flow.history import load_history, warm_up
from streamvol.service.flow.housekeeping import REJECTIONS_NOTE, Housekeeping
from streamvol.service.flow.outbox import Outbox
from streamvol.service.flow.pipeline import Pipeline
from streamvol.service.flow.worker import Worker
from streamvol.service.parts import Parts
from streamvol.service.process.systemd import notify
from streamvol.service.process.tasks import Tasks
from streamvol.service.settings.resolved import Plan
from streamvol.service.state.durable_engine import Ledger
from streamvol.service.status.rejections import Rejections
from streamvol.service.web.api import api_routes
from streamvol.service.web.http import Route
from streamvol.service.web.metrics import Metrics
from streamvol.service.web.server import WebServer

log = logging.getLogger("streamvol")

REJECTION_REASONS = tuple(
    sorted(
        {*REASONS, clock_guard.REASON, *(v.name.lower() for v in Verdict if v > Verdict.CORRECTED)}
    )
)

_DRAIN_SECONDS = 15.0


@dataclass(frozen=True)
class Additions:
    """What the demo brings to an otherwise ordinary daemon."""

    history: Iterable[Bars] = ()
    routes: Mapping[str, Route] = field(default_factory=dict)
    # Started with the daemon's address once it is warm, and cancelled when it stops.
    companion: Callable[[str], Coroutine[Any, Any, None]] | None = None


class Daemon:
    def __init__(
        self, plan: Plan, rebuild: bool = False, additions: Additions | None = None
    ) -> None:
        self._plan, self._rebuild, self._additions = plan, rebuild, additions or Additions()
        self._stop = asyncio.Event()
        self._stopped_cold = False

    def stop(self) -> None:
        self._stop.set()

    async def run_until_signalled(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        # The worker takes the GIL back after each kernel and write, and would wait 5 ms for it.
        sys.setswitchinterval(0.001)
        await self.run()

    async def run(self) -> None:
        plan, settings = self._plan, self._plan.settings
        async with AsyncExitStack() as stack:
            ledger = Ledger(plan.state, plan.options, settings.archive.retention_days)
            stack.callback(ledger.close)
            ledger.check(self._rebuild)
            worker = Worker()
            stack.callback(worker.close)
            stack.callback(self._leave_if_cold)

            identity = ledger.identity if plan.state else None
            sources = open_sources(settings.sources, identity)
            sinks = open_sinks(settings.sinks, identity)
            links = [each.link for group in (sources, sinks) for each in group]
            parts = Parts(settings, ledger, worker, Rejections(REJECTION_REASONS), links)
            parts.rejections.recall(ledger.journal.note(REJECTIONS_NOTE, ()))
            metrics = Metrics(parts)
            marks = ledger.enrol([sink.link.name for sink in sinks])
            for sink in sinks:
                observe = metrics.latency_observer(sink.link.name)
                parts.outboxes.append(Outbox(sink, marks[sink.link.name], ledger, worker, observe))

            routes = api_routes(parts, metrics, guarded=plan.token is not None)
            routes |= dashboard_routes(parts, TRUTH_PATH in self._additions.routes)
            server = WebServer(parts, {**routes, **self._additions.routes}, plan.token)
            address = await server.start()
            stack.push_async_callback(server.stop)
            log.info("streamvol %s is listening on %s", __version__, address)

            tasks = Tasks()
            stack.push_async_callback(tasks.cancel_all)
            pipeline = Pipeline(parts, metrics.latency_observer("stream"))
            # Bars queue up during the warm-up, so none falls between history and the feed.
            reading = [tasks.start(each.link.name, each.run(pipeline.deliver)) for each in sources]
            for outbox in parts.outboxes:
                tasks.start(outbox.sink.link.name, outbox.sink.run())
                tasks.start(f"the outbox of {outbox.sink.link.name}", outbox.run())
            await self._work(parts, pipeline, tasks, reading, address)
        log.info("stopped")

    async def _work(
        self,
        parts: Parts,
        pipeline: Pipeline,
        tasks: Tasks,
        reading: list[asyncio.Task[None]],
        address: str,
    ) -> None:
        housekeeping = Housekeeping(parts)
        tasks.start("saving progress", housekeeping.keep_saving())
        stopping = tasks.start("waiting for a signal", self._stop.wait(), may_end=True)
        warming = tasks.start("warming up", self._warm_up(parts), may_end=True)
        await tasks.until(warming, stopping)
        if not warming.done():
            self._stopped_cold = True
            return

        parts.phase = ""
        notify("READY=1")
        log.info("warm, with %s series", f"{len(parts.board.latest):,}")
        tasks.start("housekeeping", housekeeping.run())
        working = tasks.start("the pipeline", pipeline.run(), may_end=True)
        if self._additions.companion:
            reading.append(tasks.start("the demo", self._additions.companion(address), True))
        await tasks.until(stopping)

        parts.phase, parts.worker.patient = "stopping", False
        notify("STOPPING=1")
        log.info("stopping")
        parts.intake.close()
        await tasks.until(working)
        await tasks.cancel(*reading)
        await tasks.until(tasks.start("draining", self._drain(parts), may_end=True))
        await parts.worker.call(parts.ledger.seal)
        await housekeeping.save()
        parts.rejections.report_unlogged(at_once=True)

    def _leave_if_cold(self) -> None:
        """A compilation or a rebuild cannot be interrupted, and leaving is as safe as a crash."""
        if self._stopped_cold:
            log.info("stopped")
            os._exit(0)

    async def _warm_up(self, parts: Parts) -> None:
        ledger, settings = parts.ledger, parts.settings
        parts.phase = "compiling kernels and restoring state"
        restore = partial(ledger.restore, settings.threads, settings.limits.series, self._rebuild)
        await parts.worker.call(restore)
        latest = await parts.worker.call(ledger.latest)
        parts.board.post(await parts.worker.call(partial(outgoing, latest)), live=False)
        parts.overview.note(latest, live=False)
        parts.phase = "loading history"
        if self._plan.history:
            await load_history(parts, self._plan.history)
        if self._additions.history:
            await warm_up(parts, self._additions.history)
        # numba leaves a million objects behind, and each full collection would walk them all.
        gc.freeze()

    async def _drain(self, parts: Parts) -> None:
        deadline = time.monotonic() + _DRAIN_SECONDS
        for outbox in parts.outboxes:
            link = outbox.sink.link
            while outbox.backlog and link.state == "up" and time.monotonic() < deadline:
                await asyncio.sleep(0.01)
            if outbox.backlog:
                fate = "wait for the next start" if self._plan.state else "are lost without --state"
                log.warning("%d results for %s %s", outbox.backlog, link.name, fate)
