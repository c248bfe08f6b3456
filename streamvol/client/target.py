"""What a subscriber asked for, checked before anything is connected."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from os import PathLike, fspath

from streamvol.bus.links.endpoint import Endpoint, prepare_endpoint
from streamvol.bus.settings.address import SCHEMES
from streamvol.bus.settings.tables import DEFAULT_PREFIX, SourceSettings, TlsSettings
from streamvol.bus.settings.topics import RISK_PREFIX, check_topic
from streamvol.client.inbox import Removed
from streamvol.common.errors import InputError
from streamvol.common.extras import require
from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey, check_symbol
from streamvol.data.book_message import BookKey
from streamvol.data.holdings import check_book_name

File = str | PathLike[str]

_SCHEMES = {"http": "ws", "https": "wss"} | {name: name for name in SCHEMES}


@dataclass(frozen=True, slots=True, repr=False)
class Target:
    endpoint: Endpoint
    symbols: frozenset[str] | None
    prefix: str  # Of the topics, on an MQTT broker.
    books: frozenset[str] | None = None  # If given, their results come and no series' do.

    @property
    def name(self) -> str:
        return self.endpoint.address.public

    @property
    def names(self) -> list[str]:
        """List the books or the symbols that were asked for. With none, all series were."""
        return sorted(self.books or self.symbols or ())

    def key_in(self, levels: Iterable[str]) -> Removed:
        """Find the series or the book that the levels of a topic or a subject end with."""
        *_, interval, name = "", *levels
        return BookKey(name) if self.books else SeriesKey(name, interval)


def find_target(
    url: str,
    symbols: str | Iterable[str] | None = None,
    token: str | None = None,
    username: str | None = None,
    password: str | None = None,
    tls: TlsSettings | None = None,
    books: str | Iterable[str] | None = None,
) -> Target:
    if books is not None and symbols is not None:
        raise InputError("give symbols or books; to follow both, subscribe twice")
    symbols = _chosen(symbols, "symbols", check_symbol, "give None for every symbol")
    books = _chosen(books, "books", check_book_name, "name each book to follow")
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise InputError("token: must be one line of ASCII text")
    settings = SourceSettings(
        url=_with_known_scheme(url),
        username=username,
        password=password,
        tls=tls,
        secrets={"token": token} if token else {},
        headers={"Authorization": "Bearer ${token}"} if token else {},
    )
    endpoint = prepare_endpoint(settings)
    address = endpoint.address
    if address.protocol == "websocket":
        route = "/stream/books" if books else "/stream"
        path = address.path.rstrip("/").removesuffix(route).removesuffix("/stream") + route
        return Target(replace(endpoint, address=replace(address, path=path)), symbols, "", books)
    if token or address.query:
        raise InputError("a broker takes no token or query; give it a username and a password")
    if address.protocol == "nats":
        require("nats", "nats", "nats://")
        if address.topic:
            raise InputError("url: nats:// has fixed subjects, so it takes no path")
    prefix = check_topic(address.topic.removesuffix("/#") or DEFAULT_PREFIX, "url: the prefix")
    if books and prefix == DEFAULT_PREFIX:
        prefix = RISK_PREFIX
    return Target(endpoint, symbols, prefix, books)


def tls_files(ca: File | None, certificate: File | None, key: File | None) -> TlsSettings | None:
    files = {"ca": ca, "certificate": certificate, "key": key}
    given = {name: fspath(file) for name, file in files.items() if file is not None}
    return TlsSettings(**given) if given else None


def _with_known_scheme(url: str) -> str:
    """Takes what `--listen` does, and whatever a browser shows for the dashboard."""
    scheme, _, rest = (url if "://" in url else f"http://{url}").strip().partition("://")
    known = _SCHEMES.get(scheme.lower())
    if known is None:
        raise InputError(
            "url: must be a daemon's (http://, https://, ws://, wss://) "
            "or a broker's (mqtt://, mqtts://, nats://)"
        )
    if known.startswith("ws") and "/" in rest:
        rest = rest.partition("#")[0]
    return f"{known}://{rest}"


def _chosen(
    names: str | Iterable[str] | None, key: str, check: Callable[[str], str], if_empty: str
) -> frozenset[str] | None:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else list(names)
    if not listed:
        raise InputError(f"{key}: is empty; {if_empty}")
    for name in listed:
        if not isinstance(name, str):
            raise InputError(f"{key}: {quoted(name)} is not text")
    return frozenset(map(check, listed))
