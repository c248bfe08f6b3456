"""`/api/forecast`: one series' forecast for any number of bars, or through a date."""

import asyncio
from functools import partial
from http import HTTPStatus

from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey
from streamvol.data.message import RiskForecast
from streamvol.data.times import parse_until
from streamvol.engine.outlook import Outlook
from streamvol.service.flow.writer import Writer
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.web.api import named_series, no_such_series
from streamvol.service.web.http import Query, Reply, Route, json_reply


def forecast_routes(latest: LatestMessages, writer: Writer) -> dict[str, Route]:
    # One at a time, since the work holds the GIL, which live bars need too.
    return {"/api/forecast": Route(partial(_forecast, latest, writer, asyncio.Lock()))}


async def _forecast(
    latest: LatestMessages, writer: Writer, turn: asyncio.Lock, query: Query
) -> Reply:
    h, until = query.get("h"), query.get("until")
    if not query.get("symbol") or (h is None) == (until is None):
        raise InputError("give symbol, and h or until: /api/forecast?symbol=NAME&until=2027-03-19")
    if h is not None and not (h.isdecimal() and len(h) < 20):
        raise InputError(f"h must be a whole number of bars, not {quoted(h)}")
    async with turn:
        key = named_series(latest, query)
        if key is None:
            return no_such_series(query)
        try:
            outlook = await writer.call(lambda store: store.outlook(key))
        except StreamvolError as error:  # The disk is full.
            return json_reply({"error": str(error)}, HTTPStatus.SERVICE_UNAVAILABLE)
        if outlook is None:  # It has just been removed.
            return no_such_series(query)
        return json_reply(await asyncio.to_thread(_computed, outlook, key, h, until))


def _computed(outlook: Outlook, key: SeriesKey, h: str | None, until: str | None) -> RiskForecast:
    return outlook.forecast(int(h) if h else outlook.bars_until(parse_until(until, key.interval)))
