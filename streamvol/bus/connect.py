"""From settings to sources and sinks. Everything is checked here; nothing is yet connected."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import msgspec

from streamvol.bus.address import parse_address
from streamvol.bus.base import Sink, Source
from streamvol.bus.endpoint import login_values, prepare_endpoint
from streamvol.bus.names import link_name, link_names
from streamvol.bus.resolve import resolve_sink, resolve_source
from streamvol.bus.secrets import MASK, mask
from streamvol.bus.settings import LinkSettings, SinkSettings, SourceSettings
from streamvol.common.errors import InputError
from streamvol.common.extras import require

if TYPE_CHECKING:
    from streamvol.bus.mqtt_connection import Session

DURABLE_SESSION_SECONDS = 30 * 86_400
BRIEF_SESSION_SECONDS = 120


def open_sources(settings: Sequence[SourceSettings], identity: str | None) -> list[Source]:
    """`identity` is the state folder's own random text, or None when nothing is durable."""
    resolved, sources = [], []
    for place, given in enumerate(settings):
        with _blaming(f"sources[{place}]"):
            resolved.append(resolve_source(given))
    for place, name in enumerate(link_names(resolved, "sources")):
        with _blaming(f"sources[{place}]"):
            sources.append(_source(name, resolved[place], identity))
    return sources


def open_sinks(settings: Sequence[SinkSettings], identity: str | None) -> list[Sink]:
    resolved, sinks = [], []
    for place, given in enumerate(settings):
        with _blaming(f"sinks[{place}]"):
            resolved.append(resolve_sink(given))
    for place, name in enumerate(link_names(resolved, "sinks")):
        with _blaming(f"sinks[{place}]"):
            sinks.append(_sink(name, resolved[place], identity))
    return sinks


def masked(settings: SourceSettings | SinkSettings) -> dict[str, Any]:
    """One link's resolved settings, ready to be written as TOML, with no secret in them."""
    is_source = isinstance(settings, SourceSettings)
    link = resolve_source(settings) if is_source else resolve_sink(settings)  # type: ignore[arg-type]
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
    return table


def _source(name: str, settings: SourceSettings, identity: str | None) -> Source:
    endpoint = prepare_endpoint(settings)
    if endpoint.address.protocol == "mqtt":
        from streamvol.bus.mqtt_source import MqttSource

        session = _session(f"source {name}", settings, identity)
        if identity:
            session = session._replace(expiry=DURABLE_SESSION_SECONDS)
        elif session.version == "5":  # In 3.1.1 a kept session is kept for ever.
            session = session._replace(expiry=BRIEF_SESSION_SECONDS)
        return MqttSource(name, settings, endpoint, session)

    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        from streamvol.bus.nats.source import NatsSource

        return NatsSource(name, settings, endpoint, identity)

    from streamvol.bus.websocket_source import WebsocketSource

    return WebsocketSource(name, settings, endpoint)


def _sink(name: str, settings: SinkSettings, identity: str | None) -> Sink:
    endpoint = prepare_endpoint(settings)
    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        from streamvol.bus.nats.sink import NatsSink

        return NatsSink(name, endpoint)

    from streamvol.bus.mqtt_sink import MqttSink

    session = _session(f"sink {name}", settings, identity)
    return MqttSink(name, settings, endpoint, session)


def _session(link: str, settings: LinkSettings, identity: str | None) -> "Session":
    from streamvol.bus.mqtt_connection import Session

    digest = hashlib.sha256(f"{identity or uuid.uuid4()} {link}".encode()).hexdigest()
    # Every broker must accept 23 letters and digits.
    return Session(settings.client_id or f"streamvol{digest[:14]}", settings.mqtt_version or "5")


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
