"""What a subscriber asked for, checked before anything is connected."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike, fspath

from streamvol.bus.links.endpoint import Endpoint, prepare_endpoint
from streamvol.bus.settings.tables import DEFAULT_PREFIX, SourceSettings, TlsSettings
from streamvol.bus.settings.topics import check_topic
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import check_symbol

File = str | PathLike[str]

_SCHEMES = {"http": "ws", "https": "wss"} | {name: name for name in ("ws", "wss", "mqtt", "mqtts")}


@dataclass(frozen=True, slots=True, repr=False)
class Target:
    endpoint: Endpoint
    symbols: frozenset[str] | None
    prefix: str  # Of the topics, on a broker.

    @property
    def name(self) -> str:
        return self.endpoint.address.public


def find_target(
    url: str,
    symbols: str | Iterable[str] | None = None,
    token: str | None = None,
    username: str | None = None,
    password: str | None = None,
    tls: TlsSettings | None = None,
) -> Target:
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
        path = address.path.rstrip("/").removesuffix("/stream") + "/stream"
        return Target(replace(endpoint, address=replace(address, path=path)), _chosen(symbols), "")
    if token or address.query:
        raise InputError("a broker takes no token or query; give it a username and a password")
    prefix = check_topic(address.topic.removesuffix("/#") or DEFAULT_PREFIX, "url: the prefix")
    return Target(endpoint, _chosen(symbols), prefix)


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
            "or an MQTT broker's (mqtt://, mqtts://)"
        )
    if known.startswith("ws") and "/" in rest:
        rest = rest.partition("#")[0]
    return f"{known}://{rest}"


def _chosen(symbols: str | Iterable[str] | None) -> frozenset[str] | None:
    if symbols is None:
        return None
    listed = [symbols] if isinstance(symbols, str) else list(symbols)
    if not listed:
        raise InputError("symbols: is empty; give None for every symbol")
    for symbol in listed:
        if not isinstance(symbol, str):
            raise InputError(f"symbols: {quoted(symbol)} is not text")
    return frozenset(map(check_symbol, listed))
