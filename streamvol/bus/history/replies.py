"""What a vendor's reply says: its bars, its next page, or its complaint."""

import json
from datetime import UTC
from typing import Any, NamedTuple

from streamvol.bus.decoding.fields import Defaults, named_fields, required_flag, to_bar
from streamvol.bus.decoding.parsing import parse_json
from streamvol.bus.history.errors import Cause, HistoryError
from streamvol.bus.history.rate import asked_wait
from streamvol.bus.history.transport import VendorReply
from streamvol.bus.links.blocked_region import BLOCKED_REGION, is_blocked_region
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.settings.expressions import expressions_in
from streamvol.bus.settings.history import HistorySettings
from streamvol.common.errors import RejectedError
from streamvol.common.zones import zone_named
from streamvol.data.bars import MICROSECOND, PRICE_FIELDS, Bar, SeriesKey, to_datetime
from streamvol.data.intervals import DAY, HOUR, interval_length

_ROW = ("time", *PRICE_FIELDS, "closed")
_WHOLE = ("bars", "next_url", "next_token", "delayed", "error", "region_error")
_CAUSES: dict[str, Cause] = {
    "rate_error": "rate",
    "too_old": "too_old",
    "too_recent": "too_recent",
    "symbol_error": "symbol",
}
_DEFAULT_PAUSE = 10.0
_EVENING = 6 * HOUR  # A day that starts at 18:00 or later has the next day's date.


class Candle(NamedTuple):
    bar: Bar
    closed: bool | None  # None if the vendor does not say.


class ReplyReader:
    def __init__(self, history: HistorySettings, timezone: str | None, endpoint: Endpoint) -> None:
        self._history, self._redact = history, endpoint.redact
        self._has_key = bool(endpoint.secrets or endpoint.headers)
        self._zone = zone_named(timezone, "timezone:") if timezone else UTC
        days = history.day_zone
        self._day_zone = zone_named(days, "history.day_zone:") if days else None
        self._expressions = expressions_in(history, "history", (*_ROW, *_WHOLE, *_CAUSES))

    def find(self, name: str, document: object) -> Any:
        """The value of the setting `name`'s expression, or None if it has none."""
        expression = self._expressions.get(name)
        return expression(document) if expression else None

    def document(self, reply: VendorReply) -> Any:
        """The JSON of a reply that is no error."""
        try:
            document, fault = parse_json(reply.body), ""
        except RejectedError as error:
            document, fault = None, error.detail.replace("message", "reply")
        said = None if fault else self.find("error", document)
        if reply.status != 200 or said:
            raise self._complaint(reply, document, said)
        if fault:
            raise HistoryError(self._redact(fault), "down")
        return document

    def rows(self, document: object) -> list[Any]:
        rows = self.find("bars", document) if self._history.bars else document
        if not isinstance(rows, list):
            detail = f"history.bars finds no list in the reply: {_text(document)}"
            raise HistoryError(self._redact(detail, 200), "down")
        return rows

    def candle(self, row: object, document: object, key: SeriesKey) -> Candle:
        try:
            fields = dict(named_fields(row)) if isinstance(row, dict) else {}
            for name in _ROW:
                if expression := self._expressions.get(name):
                    fields[name] = expression(document if expression.from_message else row)
            fields["symbol"], fields["interval"] = key
            fields.pop("split", None)  # A vendor's stands beside prices that are already adjusted.
            bar = to_bar(fields, Defaults(), self._history.time_unit, self._zone)
            has_flag = self._history.closed
            closed = required_flag("history.closed", fields["closed"]) if has_flag else None
        except RejectedError as error:
            detail = f"a bar in the reply cannot be read: {error}: {_text(row)}"
            raise HistoryError(self._redact(detail), "symbol") from None
        if self.is_dated(key.interval) and bar.time % DAY:
            day = (self.on_bar_clock(bar.time, key.interval) + _EVENING) // DAY
            bar = bar._replace(time=day * DAY)
        return Candle(bar, closed)

    def is_dated(self, interval: str) -> bool:
        """Whether a bar's time is a trading date, and not the vendor's own stamp."""
        return self._day_zone is not None and interval_length(interval) >= DAY

    def on_bar_clock(self, time: int, interval: str) -> int:
        """A moment as bars' times count it: for trading dates, by the market's wall clock."""
        if not self.is_dated(interval):
            return time
        offset = to_datetime(time).astimezone(self._day_zone).utcoffset()
        return time + (offset // MICROSECOND if offset else 0)

    def _complaint(self, reply: VendorReply, document: object, said: object) -> HistoryError:
        history, status = self._history, reply.status
        banned = status == history.ban_status
        cause = next((cause for name, cause in _CAUSES.items() if self.find(name, document)), None)
        # A vendor that bans with this status does not also use it for a bad key.
        is_public = banned or not self._has_key
        is_blocked = is_blocked_region(status, reply.body, is_public)
        is_blocked |= bool(self.find("region_error", document))
        if is_blocked:
            cause = "refused"
        elif banned or status in (418, 429):
            cause = "rate"
        elif cause is None and status in (400, 404, 422):
            cause = "symbol"
        elif cause is None:
            cause = "down" if status >= 500 or status in (200, 408) else "refused"
        wait = asked_wait(reply.headers, reply.asked_at, cause == "rate")
        if cause == "rate":
            usual = history.ban_seconds if banned else history.pause
            wait = max(wait, 0.1) if wait is not None else usual or _DEFAULT_PAUSE
        detail = "the vendor says"
        if status != 200:
            detail = f"the server answered HTTP {status} {reply.reason}".rstrip()
        if 300 <= status < 400:
            detail += "; redirects are not followed, so give the new address"
        elif words := (document if said is True else said or document):
            detail += f": {_text(words)}"
        advice = f"; {BLOCKED_REGION}" if is_blocked else ""
        return HistoryError(self._redact(detail) + advice, cause, wait or 0.0)


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
