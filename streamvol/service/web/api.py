"""The routes that programs read."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST

from streamvol.bus.links.link import Link
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.version import __version__
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import normalise_interval
from streamvol.data.periods import period_between
from streamvol.service.process.reloads import Reloads
from streamvol.service.publish.encoding import json_array
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.publish.outbox import Outbox
from streamvol.service.status.counters import Counters
from streamvol.service.status.feed_watch import FeedWatch
from streamvol.service.status.health import Health
from streamvol.service.status.rejections import Rejections
from streamvol.service.status.zero_watch import ZeroWatch
from streamvol.service.web.http import JSON, Query, Reply, Route, json_reply, text_reply
from streamvol.service.web.metrics import Metrics
from streamvol.store.damage import DamageWatch
from streamvol.store.segments import DamagedFileError
from streamvol.store.store import Store

DEFAULT_HISTORY = 500
MOST_HISTORY = 10_000
_MOST_SILENT = 1000


def status_routes(
    health: Health,
    counters: Counters,
    rejections: Rejections,
    latest: LatestMessages,
    outboxes: Sequence[Outbox],
    watch: FeedWatch,
    reloads: Reloads,
    damage: DamageWatch,
    zeros: ZeroWatch,
    metrics: Metrics,
    guarded: Callable[[], bool],
) -> dict[str, Route]:
    return {
        "/healthz": Route(_health, public=True),
        "/readyz": Route(partial(_readiness, health, guarded), public=True),
        "/metrics": Route(partial(_metrics, metrics)),
        "/api/status": Route(
            partial(
                _status,
                health,
                counters,
                rejections,
                latest,
                outboxes,
                watch,
                reloads,
                damage,
                zeros,
            )
        ),
        "/api/rejections": Route(partial(_rejections, rejections)),
    }


def result_routes(latest: LatestMessages, store: Store) -> dict[str, Route]:
    return {
        "/api/series": Route(partial(_series, latest)),
        "/api/history": Route(partial(_history, latest, store)),
    }


def named_series(latest: LatestMessages, query: Query) -> SeriesKey | None:
    """Find the series of a query's symbol, which needs an interval only if there are several."""
    symbol, interval = query.get("symbol") or "", query.get("interval")
    if interval:
        keys = [SeriesKey(symbol, normalise_interval(interval))]
    else:
        keys = [key for key in latest.payloads if key.symbol == symbol]
    if len(keys) > 1:
        raise InputError(f"give an interval: one of {', '.join(key.interval for key in keys)}")
    return keys[0] if keys and keys[0] in latest.payloads else None


def history_limit(query: Query) -> int:
    limit = query.get("limit") or str(DEFAULT_HISTORY)
    if not (limit.isdecimal() and len(limit) < 10 and 0 < int(limit) <= MOST_HISTORY):
        raise InputError(f"limit must be from 1 to {MOST_HISTORY}, not {quoted(limit)}")
    return int(limit)


def no_such_series(query: Query) -> Reply:
    error = f"no such series of {quoted(query.get('symbol'))}"
    return json_reply({"error": error}, HTTPStatus.NOT_FOUND)


async def _health(_: Query) -> Reply:
    return text_reply("alive")


async def _readiness(health: Health, guarded: Callable[[], bool], _: Query) -> Reply:
    """Probes carry no token, so behind one the reasons name no address or path."""
    problems = health.problems(in_detail=not guarded())
    if problems:
        return text_reply("\n".join(problems), HTTPStatus.SERVICE_UNAVAILABLE)
    return text_reply("ready")


async def _metrics(metrics: Metrics, _: Query) -> Reply:
    return Reply(await asyncio.to_thread(metrics.render), CONTENT_TYPE_LATEST)


async def _series(latest: LatestMessages, query: Query) -> Reply:
    return Reply(json_array(latest.select(query.symbols())), JSON)


async def _history(latest: LatestMessages, store: Store, query: Query) -> Reply:
    if not query.get("symbol"):
        raise InputError("name a series: /api/history?symbol=NAME&interval=1d")
    limit = history_limit(query)
    period = period_between(query.get("start"), query.get("end"))
    if (key := named_series(latest, query)) is None:
        return no_such_series(query)
    try:
        return json_reply(await asyncio.to_thread(store.recent, key, limit, period))
    except DamagedFileError as error:
        return json_reply({"error": str(error)}, HTTPStatus.INTERNAL_SERVER_ERROR)


async def _status(
    health: Health,
    counters: Counters,
    rejections: Rejections,
    latest: LatestMessages,
    outboxes: Sequence[Outbox],
    watch: FeedWatch,
    reloads: Reloads,
    damage: DamageWatch,
    zeros: ZeroWatch,
    _: Query,
) -> Reply:
    problems = health.problems()
    warnings = {
        "calendar": watch.calendar_warnings,
        **reloads.warnings(),
        "damage": damage.warnings(),
        "near_zero": zeros.warnings(),
    }
    return json_reply(
        {
            "version": __version__,
            "ready": not problems,
            "problems": problems,
            "series": len(latest.payloads),
            "bars": counters.bars,
            "rejected": {reason: n for reason, n in rejections.counts.items() if n},
            "last_bar_age_seconds": _age(counters.last_bar),
            "warnings": [text for texts in warnings.values() for text in texts],
            "warnings_by_kind": {kind: texts for kind, texts in warnings.items() if texts},
            "damaged_files": damage.damaged_files(),
            "silent_series": len(watch.silent),
            "silent": [
                key._asdict() | {"source": source, "last_heard_age_seconds": _age(heard)}
                for key, source, heard in watch.silent[:_MOST_SILENT]
            ],
            "sources": [
                _link(link)
                | {"session_expiry_seconds": link.session_expiry, "sessions_lost": link.losses}
                for link in health.links
                if link.role == "source"
            ],
            "sinks": [_link(outbox.sink.link) | {"backlog": outbox.backlog} for outbox in outboxes],
        }
    )


async def _rejections(rejections: Rejections, _: Query) -> Reply:
    return json_reply(rejections.newest_first())


def _link(link: Link) -> dict[str, object]:
    return {
        "name": link.name,
        "state": link.state,
        "detail": link.detail,
        "warnings": list(link.warnings.values()),
        "connections": link.connections,
        "last_message_age_seconds": _age(link.last_message),
    }


def _age(moment: float | None) -> float | None:
    return None if moment is None else round(time.time() - moment, 3)
