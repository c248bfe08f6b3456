"""From settings to sources and sinks. Everything is checked here; nothing is yet connected."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from streamvol.bus.links.endpoint import Endpoint, login_values, prepare_endpoint
from streamvol.bus.links.link import Sink, Source
from streamvol.bus.links.memory import Memory
from streamvol.bus.mqtt.kept_sessions import assign_sessions
from streamvol.bus.pipes.sink import PipeSink
from streamvol.bus.pipes.source import PipeSource
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.history import masked_history
from streamvol.bus.settings.names import link_name, link_names
from streamvol.bus.settings.resolve import resolve_sink, resolve_source
from streamvol.bus.settings.secrets import MASK, mask
from streamvol.bus.settings.tables import SinkSettings, SourceSettings
from streamvol.common.errors import located
from streamvol.common.extras import require
lazy from streamvol.bus.history.vendor import VendorHistory, open_history
lazy from streamvol.bus.mqtt.sink import MqttSink
lazy from streamvol.bus.mqtt.source import MqttSource
lazy from streamvol.bus.nats.positions import NatsPositionsSource
lazy from streamvol.bus.nats.sink import NatsSink
lazy from streamvol.bus.nats.source import NatsSource
lazy from streamvol.bus.websocket.source import WebsocketSource


@dataclass(frozen=True, repr=False)
class PreparedLink[Settings: (SourceSettings, SinkSettings)]:
    """A link whose secrets and certificates have been read, so that opening it cannot fail."""

    given: Settings
    resolved: Settings
    endpoint: Endpoint


PreparedSources = Mapping[str, PreparedLink[SourceSettings]]  # By name.
PreparedSinks = Mapping[str, PreparedLink[SinkSettings]]


def prepare_sources(settings: Sequence[SourceSettings]) -> PreparedSources:
    prepared = _prepared(settings, "sources", resolve_source)
    open_sources(prepared, None)
    return prepared


def prepare_sinks(settings: Sequence[SinkSettings]) -> PreparedSinks:
    prepared = _prepared(settings, "sinks", resolve_sink)
    open_sinks(prepared, None)
    return prepared


def open_sources(
    prepared: PreparedSources,
    identity: str | None,
    memory: Memory | None = None,
    running: Collection[str] = (),
) -> list[Source]:
    """`identity` is the state folder's own random text, or None when nothing is durable.

    `memory` is what the folder holds of earlier runs, and of the other sources that are `running`.
    It is brought up to date in place.
    """
    memory = memory or Memory()
    settings = {name: each.resolved for name, each in prepared.items()}
    assign_sessions(settings, identity, memory, running)
    return _each(prepared, "sources", partial(_source, identity=identity, memory=memory))


def open_sinks(prepared: PreparedSinks, identity: str | None) -> list[Sink]:
    return _each(prepared, "sinks", partial(_sink, identity=identity))


def open_histories(prepared: PreparedSources) -> dict[str, VendorHistory]:
    """Of the sources that have one."""
    if not any(e.resolved.history or e.given.history_url is not None for e in prepared.values()):
        return {}  # So that `check` need not load an HTTP client.
    found = _each(prepared, "sources", lambda name, each: (name, open_history(each.given)))
    return {name: history for name, history in found if history}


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


def _prepared[Settings: (SourceSettings, SinkSettings)](
    given: Sequence[Settings], table: str, resolve: Callable[[Settings], Settings]
) -> dict[str, PreparedLink[Settings]]:
    prepared: list[PreparedLink[Settings]] = []
    for place, settings in enumerate(given):
        with located(f"{table}[{place}]"):
            resolved = resolve(settings)
            prepared.append(PreparedLink(settings, resolved, prepare_endpoint(resolved)))
    names = link_names([each.resolved for each in prepared], table)
    return dict(zip(names, prepared, strict=True))


def _each[S, T](named: Mapping[str, S], table: str, make: Callable[[str, S], T]) -> list[T]:
    made = []
    for place, (name, link) in enumerate(named.items()):
        with located(f"{table}[{place}]"):
            made.append(make(name, link))
    return made


def _source(
    name: str, prepared: PreparedLink[SourceSettings], identity: str | None, memory: Memory
) -> Source:
    settings, endpoint = prepared.resolved, prepared.endpoint
    if endpoint.address.is_pipe:
        return PipeSource(name, settings, endpoint)

    if endpoint.address.protocol == "mqtt":
        return MqttSource(name, settings, endpoint, identity, memory)

    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        if settings.positions:
            return NatsPositionsSource(name, settings, endpoint, memory)
        return NatsSource(name, settings, endpoint, identity, memory)

    return WebsocketSource(name, settings, endpoint)


def _sink(name: str, prepared: PreparedLink[SinkSettings], identity: str | None) -> Sink:
    settings, endpoint = prepared.resolved, prepared.endpoint
    if endpoint.address.is_pipe:
        return PipeSink(name, is_durable=identity is not None)

    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        return NatsSink(name, endpoint, identity)

    return MqttSink(name, settings, endpoint, identity)
