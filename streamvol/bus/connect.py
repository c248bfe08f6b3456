"""From settings to sources and sinks. Everything is checked here; nothing is yet connected."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import msgspec

from streamvol.bus.links.endpoint import login_values, prepare_endpoint
from streamvol.bus.links.link import Sink, Source
from streamvol.bus.links.memory import Memory
from streamvol.bus.mqtt.kept_sessions import assign_sessions
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.history import masked_history
from streamvol.bus.settings.names import link_name, link_names
from streamvol.bus.settings.resolve import resolve_sink, resolve_source
from streamvol.bus.settings.secrets import MASK, mask
from streamvol.bus.settings.tables import SinkSettings, SourceSettings
from streamvol.common.errors import InputError
from streamvol.common.extras import require

T = TypeVar("T")
Settings = TypeVar("Settings", SourceSettings, SinkSettings)


def open_sources(
    settings: Sequence[SourceSettings], identity: str | None, memory: Memory | None = None
) -> list[Source]:
    """`identity` is the state folder's own random text, or None when nothing is durable.

    `memory` is what the folder holds of earlier runs. It is brought up to date in place.
    """
    named, memory = _named(settings, "sources", resolve_source), memory or Memory()
    assign_sessions(named, identity, memory)
    return _open(named, "sources", partial(_source, identity=identity, memory=memory))


def open_sinks(settings: Sequence[SinkSettings], identity: str | None) -> list[Sink]:
    named = _named(settings, "sinks", resolve_sink)
    return _open(named, "sinks", partial(_sink, identity=identity))


def check_histories(settings: Sequence[SourceSettings]) -> None:
    from streamvol.bus.history.vendor import open_history

    for place, given in enumerate(settings):
        with _blaming(f"sources[{place}]"):
            open_history(given)


def masked(settings: SourceSettings | SinkSettings) -> dict[str, Any]:
    """One link's resolved settings, ready to be written as TOML, with no secret in them."""
    link = (
        resolve_source(settings) if isinstance(settings, SourceSettings) else resolve_sink(settings)
    )
    table: dict[str, Any] = {"name": link_name(link)} | msgspec.to_builtins(link)
    table["url"] = parse_address(link.url or "").masked
    for key in ("username", "password"):
        if key in table:
            table[key] = mask(getattr(link, key))
    for key in ("secrets", "headers"):
        if key in table:
            table[key] = {name: mask(secret) for name, secret in getattr(link, key).items()}
    if link.tls and link.tls.key_password is not None:
        table["tls"]["key_password"] = mask(link.tls.key_password)
    for holder, key in [(table, "ping"), *((step, "send") for step in table.get("steps", ()))]:
        if any(login_values(holder.get(key))):
            holder[key] = MASK
    if isinstance(link, SourceSettings):
        table |= masked_history(link.history, link.history_url)
    return table


def _named(
    given: Sequence[Settings], table: str, resolve: Callable[[Settings], Settings]
) -> dict[str, Settings]:
    resolved = []
    for place, settings in enumerate(given):
        with _blaming(f"{table}[{place}]"):
            resolved.append(resolve(settings))
    return dict(zip(link_names(resolved, table), resolved, strict=True))


def _open(named: dict[str, Settings], table: str, make: Callable[[str, Settings], T]) -> list[T]:
    opened = []
    for place, (name, settings) in enumerate(named.items()):
        with _blaming(f"{table}[{place}]"):
            opened.append(make(name, settings))
    return opened


def _source(name: str, settings: SourceSettings, identity: str | None, memory: Memory) -> Source:
    endpoint = prepare_endpoint(settings)
    if endpoint.address.protocol == "mqtt":
        from streamvol.bus.mqtt.source import MqttSource

        return MqttSource(name, settings, endpoint, identity, memory)

    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        from streamvol.bus.nats.source import NatsSource

        return NatsSource(name, settings, endpoint, identity, memory)

    from streamvol.bus.websocket.source import WebsocketSource

    return WebsocketSource(name, settings, endpoint)


def _sink(name: str, settings: SinkSettings, identity: str | None) -> Sink:
    endpoint = prepare_endpoint(settings)
    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        from streamvol.bus.nats.sink import NatsSink

        return NatsSink(name, endpoint)

    from streamvol.bus.mqtt.sink import MqttSink

    return MqttSink(name, settings, endpoint, identity)


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
