"""The routes that programs read."""

import asyncio
import time
from functools import partial
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST

from streamvol.bus.links.link import Link
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.version import __version__
from streamvol.engine.bars import SeriesKey
from streamvol.engine.intervals import normalise_interval
from streamvol.service.flow.encoding import json_array
from streamvol.service.parts import Parts
from streamvol.service.web.http import JSON, Query, Reply, Route, json_reply, text_reply
from streamvol.service.web.metrics import Metrics

DEFAULT_HISTORY = 500
MOST_HISTORY = 10_000


def api_routes(parts: Parts, metrics: Metrics, guarded: bool) -> dict[str, Route]:
    return {
        "/healthz": Route(_health, public=True),
        "/readyz": Route(partial(_readiness, parts, guarded), public=True),
        "/metrics": Route(partial(_metrics, metrics)),
        "/api/series": Route(partial(_series, parts)),
        "/api/history": Route(partial(_history, parts)),
        "/api/status": Route(partial(_status, parts)),
        "/api/rejections": Route(partial(_rejections, parts)),
    }


async def _health(_: Query) -> Reply:
    return text_reply("alive")


async def _readiness(parts: Parts, guarded: bool, _: Query) -> Reply:
    """Probes carry no token, so behind one the reasons name no address or path."""
    problems = parts.problems(in_detail=not guarded)
    if problems:
        return text_reply("\n".join(problems), HTTPStatus.SERVICE_UNAVAILABLE)
    return text_reply("ready")


async def _metrics(metrics: Metrics, _: Query) -> Reply:
    return Reply(await asyncio.to_thread(metrics.render), CONTENT_TYPE_LATEST)


async def _series(parts: Parts, query: Query) -> Reply:
    return Reply(json_array(parts.board.select(query.symbols())), JSON)


async def _history(parts: Parts, query: Query) -> Reply:
    symbol, interval = query.get("symbol"), query.get("interval")
    limit = query.get("limit") or str(DEFAULT_HISTORY)
    if not symbol:
        raise InputError("name a series: /api/history?symbol=NAME&interval=1d")
    if not (limit.isdecimal() and len(limit) < 10 and 0 < int(limit) <= MOST_HISTORY):
        raise InputError(f"limit must be from 1 to {MOST_HISTORY}, not {quoted(limit)}")
    if interval:
        keys = [SeriesKey(symbol, normalise_interval(interval))]
    else:
        keys = [key for key in parts.board.latest if key.symbol == symbol]
    if len(keys) > 1:
        raise InputError(f"give an interval: one of {', '.join(key.interval for key in keys)}")
    if not keys or keys[0] not in parts.board.latest:
        return json_reply({"error": f"no such series of {quoted(symbol)}"}, HTTPStatus.NOT_FOUND)
    return json_reply(await asyncio.to_thread(parts.ledger.recent, keys[0], int(limit)))


async def _status(parts: Parts, _: Query) -> Reply:
    backlogs = {outbox.sink.link.name: outbox.backlog for outbox in parts.outboxes}
    problems = parts.problems()
    return json_reply(
        {
            "version": __version__,
            "ready": not problems,
            "problems": problems,
            "series": len(parts.board.latest),
            "bars": parts.tally.bars,
            "rejected": {reason: n for reason, n in parts.rejections.counts.items() if n},
            "last_bar_age_seconds": _age(parts.tally.last_bar),
            "sources": [_link(link) for link in parts.links if link.role == "source"],
            "sinks": [
                _link(link) | {"backlog": backlogs[link.name]}
                for link in parts.links
                if link.role == "sink"
            ],
        }
    )


async def _rejections(parts: Parts, _: Query) -> Reply:
    return json_reply(parts.rejections.newest_first())


def _link(link: Link) -> dict[str, object]:
    return {
        "name": link.name,
        "state": link.state,
        "detail": link.detail,
        "connections": link.connections,
        "last_message_age_seconds": _age(link.last_message),
    }


def _age(moment: float | None) -> float | None:
    return None if moment is None else round(time.time() - moment, 3)
