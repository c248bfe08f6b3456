"""The addresses and headers of a vendor's history."""

import re
from collections.abc import Mapping
from dataclasses import replace
from urllib.parse import quote, urljoin, urlsplit

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.links.endpoint import Endpoint, prepare_endpoint
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.history import HistorySettings, literal_keys
from streamvol.bus.settings.secrets import Secret
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.templates import fill
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import format_time
from streamvol.data.intervals import DAY, SECOND

DEFAULT_PAGE = 500

_STEPS = {"s": SECOND, "ms": 1000, "us": 1, "ns": 1, "rfc3339": SECOND, "date": DAY}
_URL = re.compile(r"http(s?://[^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_VERSIONED = re.compile(r"[^/]/v[0-9]\w*/")  # As in /v2/iex.
_SAFE = "%/?:@!$&'()*+,;=[]"


class RequestMaker:
    """Every address that it makes is on `origin`, so a key goes nowhere else."""

    def __init__(self, source: SourceSettings, history: HistorySettings) -> None:
        self._history = history
        server, self._template = _split(history.url or "", "history.url")
        if source.history_url is not None:
            login, at, _ = server.partition("://")[2].rpartition("@")
            server, rest = _split(source.history_url, "history_url")
            if rest.strip("/") or "@" in server:
                raise InputError("history_url: takes only a scheme, a host and a port")
            server = server.replace("://", f"://{login}{at}", 1)
        self.endpoint = _endpoint(source, history, server)
        self.origin = "http" + self.endpoint.address.origin.removeprefix("ws")
        self._constants = {name: _escaped(text) for name, text in self.endpoint.secrets.items()}
        self._constants["limit"] = str(history.page or DEFAULT_PAGE)
        self._stream = _stream_of(source.url or "", history.streams)
        if history.streams:
            self._constants["stream"] = _escaped(history.streams.get(self._stream, ""))
        if bool(history.next_token) != bool(history.token_parameter):
            raise InputError("history: next_token and token_parameter go together")
        if not history.latest_only and not re.search(r"\$\{(start|end)\}", self._template):
            raise InputError("history.url: needs ${start} or ${end}, or latest_only = true")
        if "${symbol" not in self._template and len(source.symbols) > 1:
            raise InputError("history.url: needs ${symbol}, or all symbols would get the same bars")
        self.first("X", "1m", 0, DAY)  # An unknown placeholder is found now.

    def renew(self, fresh: RequestMaker) -> None:
        self.endpoint.renew(fresh.endpoint)
        self.origin, self._constants = fresh.origin, fresh._constants

    def check_stream(self) -> None:
        """Refuse to fill one stream's series from another's history."""
        if self._stream not in self._history.streams and "${stream}" in self._template:
            raise HistoryError(
                f"none is known for the stream {quoted(self._stream)}, and another's bars would "
                "differ; name its history in history.streams, or set warm_bars = 0",
                "refused",
            )

    def spelled(self, symbol: str) -> str:
        """A vendor that wants its symbols in upper case also sends them so."""
        return symbol.upper() if "${symbol_upper}" in self._template else symbol

    def first(self, symbol: str, interval: str, start: int, end: int) -> str:
        """The address for bars that start in [start, end). `interval` is the vendor's name."""
        step = _STEPS[self._history.time_format or "rfc3339"]
        wider = step if self._history.exclusive else 0
        values = self._constants | {
            "symbol": _escaped(symbol),
            "symbol_upper": _escaped(symbol.upper()),
            "symbol_lower": _escaped(symbol.lower()),
            "interval": interval,
            "start": self._time(start // step * step - wider),
            "end": self._time((end - 1) // step * step + wider),
        }
        return self._address(fill(self._template, values, "history.url"))

    def with_token(self, first: str, token: str) -> str:
        name = _escaped(self._history.token_parameter or "")
        return f"{first}{'&' if '?' in first else '?'}{name}={_escaped(token)}"

    def following(self, current: str, link: str) -> str:
        """A reply's link to its next page, whichever host it names."""
        try:
            parts = urlsplit(urljoin(current, link))
        except ValueError:
            raise HistoryError("the link to the next page is not a URL", "symbol") from None
        return self._address(parts.path + (f"?{parts.query}" if parts.query else ""))

    def _address(self, resource: str) -> str:
        return f"{self.origin}/{quote(resource.removeprefix('/'), _SAFE, errors='replace')}"

    def _time(self, time: int) -> str:
        form = self._history.time_format or "rfc3339"
        if form in ("rfc3339", "date"):
            return format_time(time)[: 10 if form == "date" else None]
        return str(max(time, 0) * (1000 if form == "ns" else 1) // _STEPS[form])


def _stream_of(url: str, streams: Mapping[str, str]) -> str:
    """Name a live url's stream. One that is not like a vendor's, as a relay's, has the first."""
    path = url.partition("?")[0].rstrip("/")
    name = path.rpartition("/")[2]
    return name if name in streams or _VERSIONED.search(path) else next(iter(streams), "")


def _escaped(text: str) -> str:
    return quote(text, safe="", errors="replace")


def _split(url: str, key: str) -> tuple[str, str]:
    """The server, written as a websocket's so that the same rules check it, and what follows."""
    if not (found := _URL.fullmatch(url.strip())):
        raise InputError(f"{key}: must start with http:// or https://")
    server = "ws" + found[1]
    try:
        parse_address(re.sub(r"\$\{[\w-]+\}", "1", server))
    except InputError:
        raise InputError(f"{key}: the host or the port (1 to 65535) is not valid") from None
    return server, found[2]


def _endpoint(source: SourceSettings, history: HistorySettings, server: str) -> Endpoint:
    """The source's secrets and TLS serve here too. Its login and headers are for its own host."""
    literal: dict[str, Secret] = {
        f"#{place}": key for place, key in enumerate(literal_keys(history.url or ""))
    }
    link = SourceSettings(
        url=server,
        secrets=source.secrets | literal,  # So that they are redacted as well.
        headers=history.headers,
        tls=source.tls if server.lower().startswith("wss") else None,
    )
    try:
        endpoint = prepare_endpoint(link)
    except InputError as error:
        ours = str(error).startswith(("headers", "url"))
        raise InputError(f"{'history.' * ours}{error}") from None
    return replace(endpoint, secrets={name: endpoint.secrets[name] for name in source.secrets})
