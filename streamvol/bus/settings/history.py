"""A source's `history` table. None means "not given", as in the other tables."""

import re
from typing import Any, Literal

import msgspec

from streamvol.bus.settings.address import KEY_IN_PATH
from streamvol.bus.settings.base import LinkTable
from streamvol.bus.settings.secrets import MASK, Secret, mask
from streamvol.bus.settings.templates import PLACEHOLDER

_URL = re.compile(r"(\s*https?://)?(.*@)?([^/?]*)([^?]*)\??(.*)", re.IGNORECASE | re.DOTALL)


class HistorySettings(LinkTable, frozen=True, kw_only=True):
    """How to ask a vendor for past bars. Beside a preset, these keys replace its own one by one.

    A key that finds or tests something in a reply is JMESPath. Every request goes to one host,
    whatever a reply links or redirects to. A reply may take two minutes and hold 32 MiB, and a span
    may have 2,000 linked pages.

    Any status but 200 is an error. 400, 404 and 422 concern one symbol, and 418 and 429 the rate. A
    blocked region is told by 451, or by a 403 that is not JSON where no key was sent.

    Attributes:
        url: The address to GET. It can hold `${symbol}`, `${symbol_upper}`, `${symbol_lower}`,
            `${interval}`, `${start}`, `${end}`, `${limit}`, `${stream}` and the source's `secrets`.
            `${symbol_upper}` also names the bars in upper case.
        headers: Headers to send. The source's own headers and login are not sent, but its `tls`
            applies.
        intervals: The vendor's name for each interval, by default the source's.
        streams: A table from the last part of the live `url` to the value of `${stream}`. A `url`
            like `/v2/NAME` with no entry has no history, and any other gets the first.
        time_format: How `${start}` and `${end}` are written: `rfc3339` (the default), `date`, `s`,
            `ms`, `us` or `ns`. For intraday bars they lie on the bars' grid.
        exclusive: `true` if the vendor leaves out bars that start exactly at `${start}` or
            `${end}`.
        page: The most bars in a reply, and the value of `${limit}`, by default 500. If the vendor
            sends fewer, no bars are lost.
        narrow: `true` if the vendor refuses a span longer than a page. The search for its first bar
            then ends after 400 empty pages in a row or, with no start given, five empty days and
            two pages.
        latest_only: `true` if the vendor serves only its latest bars, in one reply.
        next_url: Where a reply holds the link to its next page.
        next_token, token_parameter: Where a reply holds a token for its next page, and the query
            parameter that takes it.
        bars: The list of bars, by default the whole reply. If the vendor omits an empty list, write
            ``rows || `[]` ``.
        time, open, high, low, close, volume: A bar's start and its numbers, by default under those
            names. A bar that cannot be read fails the request.
        time_unit: `s`, `ms`, `us` or `ns`, for epoch times. By default their size tells.
        day_zone: The market's time zone, if daily bars are stamped by its clock. A stamp from 18:00
            on means the next day.
        closed: Whether a bar is finished. By default it is once its end has passed, by both the
            reply's `Date` header and this machine's clock.
        last_is_open: `true` if the newest bar of every reply is unfinished.
        settle: Seconds after its end for which a bar may still change.
        delayed, lag: Whether the reply's data is `lag` seconds behind, by default 900.
        error: The vendor's complaint, which makes even a status of 200 an error.
        symbol_error, rate_error, region_error: Whether an error concerns one symbol, the rate, or a
            blocked region.
        too_old: Whether it says that your plan reaches no further back.
        too_recent: Whether it says that your plan withholds the last `lag` seconds. The request is
            made again without them.
        requests, per_seconds: The rate to keep within, by default 5 in 1 second. Sources on one
            host share their slowest rate.
        pause: Seconds for which all requests to the host wait after a rate error, unless a header
            such as `Retry-After` says. The default is 10.
        ban_status, ban_seconds: A status that means a ban, and how long that lasts.
    """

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
