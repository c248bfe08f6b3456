"""A source's `history` table."""

import re
from typing import Any, Literal

import msgspec

from streamvol.bus.settings.address import KEY_IN_PATH
from streamvol.bus.settings.base import LinkTable
from streamvol.bus.settings.secrets import MASK, Secret, mask
from streamvol.bus.settings.templates import PLACEHOLDER

_URL = re.compile(r"(\s*https?://)?(.*@)?([^/?]*)([^?]*)\??(.*)", re.IGNORECASE | re.DOTALL)


class HistorySettings(LinkTable, frozen=True, kw_only=True):
    """How to ask a vendor for past bars. None means "not given", as in the other tables."""

    # The request.
    url: str | None = None
    headers: dict[str, Secret] = {}
    intervals: dict[str, str] = {}
    streams: dict[str, str] = {}
    time_format: Literal["s", "ms", "us", "ns", "rfc3339", "date"] | None = None
    exclusive: bool | None = None

    # Paging.
    page: int | None = None
    narrow: bool | None = None
    latest_only: bool | None = None
    next_url: str | None = None
    next_token: str | None = None
    token_parameter: str | None = None

    # The reply, as JMESPath.
    bars: str | None = None
    time: str | None = None
    close: str | None = None
    open: str | None = None
    high: str | None = None
    low: str | None = None
    volume: str | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    day_zone: str | None = None

    # When a bar is finished.
    closed: str | None = None
    last_is_open: bool | None = None
    settle: float | None = None
    lag: float | None = None
    delayed: str | None = None

    # Errors, as JMESPath.
    error: str | None = None
    symbol_error: str | None = None
    rate_error: str | None = None
    region_error: str | None = None
    too_old: str | None = None
    too_recent: str | None = None

    # The rate.
    requests: int | None = None
    per_seconds: float | None = None
    pause: float | None = None
    ban_status: int | None = None
    ban_seconds: float | None = None

    def __post_init__(self) -> None:
        self._check_range("page", 5, 100_000)
        self._check_range("requests", 1, 100_000)
        self._check_range("per_seconds", 0.001, 86_400)
        self._check_range("ban_status", 400, 599)
        for key in ("settle", "lag", "pause", "ban_seconds"):
            self._check_range(key, 0, 7 * 86_400)


def masked_history(history: HistorySettings | None, history_url: str | None) -> dict[str, Any]:
    """A source's `history` and `history_url`, ready to be written as TOML, with no secret."""
    keys: dict[str, Any] = {"history_url": _masked_url(history_url)} if history_url else {}
    if history:
        table = keys["history"] = msgspec.to_builtins(history)
        if history.url:
            table["url"] = _masked_url(history.url)
        if history.headers:
            table["headers"] = {name: mask(value) for name, value in history.headers.items()}
    return keys


def literal_keys(url: str) -> list[str]:
    """The parts of a URL's path and query that may be keys, written straight into it."""
    *_, path, query = _parts(url)
    values = [value or name for name, _, value in (p.partition("=") for p in query.split("&"))]
    literal = [value for value in values if len(value) > 5 and not PLACEHOLDER.search(value)]
    return [*KEY_IN_PATH.findall(path), *literal]


def _masked_url(url: str) -> str:
    scheme, login, host, path, query = _parts(url)
    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    shown = "&".join(
        f"{name}={value if PLACEHOLDER.fullmatch(value) else MASK}" if equals else MASK
        for name, equals, value in pairs
    )
    place = host + KEY_IN_PATH.sub(MASK, path)
    return scheme + (f"{MASK}@" if login else "") + place + (f"?{shown}" if shown else "")


def _parts(url: str) -> tuple[str, ...]:
    found = _URL.fullmatch(url)
    assert found  # Every group may be empty.
    return found.groups("")
