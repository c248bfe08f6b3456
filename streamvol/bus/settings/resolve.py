"""Settings with their preset and defaults filled in, and checked against each other."""

from importlib.resources import files
from typing import Any

import msgspec
from msgspec.structs import replace

from streamvol.bus.settings import tables as defaults
from streamvol.bus.settings.address import Address, parse_address
from streamvol.bus.settings.symbols import check_naming
from streamvol.bus.settings.tables import FormatSettings, LinkSettings, SinkSettings, SourceSettings
from streamvol.bus.settings.topics import check_placeholders
from streamvol.common.errors import InputError, located
from streamvol.common.text import quoted, suggestion
from streamvol.common.typed_toml import convert, parse_toml
from streamvol.data.bars import check_symbol
from streamvol.data.intervals import normalise_interval

# The keys that only one protocol uses.
_KEYS_OF = {
    "websocket": ("headers", "steps", "send_pause", "max_symbols", "ping", "pong", "heartbeat"),
    "mqtt": ("client_id", "mqtt_version", "topics", "status_topic", "books_prefix"),
    "nats": ("partitions",),
}

# The keys that only a link to a server uses.
_OF_SERVERS = (
    *("username", "password", "tls", "keepalive", "reconnect_delay"),
    *("prefix", "retain", "qos"),
)

# The keys of `format` that only one kind of message has.
_OF_TRADES = ("price", "size", "id", "bid", "ask")
_OF_BARS = (
    *("interval", "close", "open", "high", "low", "volume", "split"),
    *("time_marks", "closed", "closed_by_next", "close_after"),
)

# The keys that only a source of bars or trades uses.
_OF_SERIES = (
    *("feed", "symbols", "interval", "intervals", "trades", "rename", "symbol_prefix", "timezone"),
    *("silence", "format", "partitions", "max_symbols", "history", "history_url", "warm_bars"),
)

_PRESETS = files("streamvol.bus.settings") / "presets"


def preset_names() -> list[str]:
    return sorted(file.name[:-5] for file in _PRESETS.iterdir() if file.name.endswith(".toml"))


def resolve_source(given: SourceSettings) -> SourceSettings:
    _check_positions(given)
    _check_trades(given)
    address = parse_address(given.url) if given.url else None
    settings = _with_preset(given, address) if given.feed else given
    address = address or parse_address(settings.url or "")
    settings = _with_defaults(settings, address)
    settings = replace(
        settings, max_message_bytes=settings.max_message_bytes or defaults.DEFAULT_MESSAGE_BYTES
    )
    if address.protocol == "mqtt":
        if address.topic and settings.topics:
            raise InputError("topics: the url names a topic too; give it in one place")
        usual = defaults.DEFAULT_POSITIONS_TOPICS if given.positions else defaults.DEFAULT_TOPICS
        in_url = [address.topic] if address.topic else list(usual)
        settings = replace(settings, topics=settings.topics or in_url)
        check_placeholders(settings.topics, bool(settings.positions))
    elif address.protocol == "nats" and settings.positions:
        if address.topic:
            raise InputError("url: positions have no partitions, so it takes no path")
    elif address.protocol == "nats":
        if address.topic and settings.partitions not in (None, address.topic):
            raise InputError("partitions: the url names partitions too; give them in one place")
        settings = replace(settings, partitions=settings.partitions or address.topic or "all")
    settings = _with_symbols(_with_interval(settings))
    check_naming(settings)
    return settings


def resolve_sink(given: SinkSettings) -> SinkSettings:
    address = parse_address(given.url or "")
    if address.protocol == "websocket":
        raise InputError("url: a sink is a broker; websocket clients get results from /stream")
    if address.is_pipe:
        return _with_defaults(given, address)
    if address.topic and given.prefix not in (None, address.topic):
        raise InputError("prefix: the url names a prefix too; give it in one place")
    prefix = (given.prefix or address.topic).rstrip("/") or defaults.DEFAULT_PREFIX
    settings = replace(_with_defaults(given, address), prefix=prefix)
    if address.protocol == "mqtt":
        return replace(
            settings,
            status_topic=given.status_topic or defaults.DEFAULT_STATUS_TOPIC,
            retain=given.retain is not False,
            qos=1 if given.qos is None else given.qos,
        )
    for key in ("retain", "qos"):
        if getattr(given, key) is not None:
            raise InputError(f"{key}: has no effect on {address.scheme}://")
    if prefix != defaults.DEFAULT_PREFIX:
        raise InputError(
            "prefix: nats:// has fixed subjects; keep deployments in separate accounts"
        )
    return settings


def _check_positions(settings: SourceSettings) -> None:
    for key in _OF_SERIES if settings.positions else ():
        value = getattr(settings, key)
        if value is not False and value not in (None, [], {}):
            raise InputError(f"{key}: has no effect on a source of positions")


def _check_trades(settings: SourceSettings) -> None:
    form = settings.format or FormatSettings()
    if not settings.trades:
        if key := next((key for key in _OF_TRADES if getattr(form, key)), None):
            raise InputError(f"format.{key}: is for trades and quotes, so it needs trades = true")
        return
    if settings.feed:
        raise InputError(
            "trades: a feed's preset takes its candles; for its trades give url, steps and "
            "format in its place, as config/feeds/coinbase-trades.toml does"
        )
    if settings.interval or settings.intervals:
        key = "interval" if settings.interval else "intervals"
        raise InputError(f"{key}: trades have none; resample gives the intervals to build")
    if key := next((key for key in _OF_BARS if getattr(form, key)), None):
        raise InputError(f"format.{key}: is for bars; trades have {', '.join(_OF_TRADES)}")
    if (form.bid or form.ask) and (form.price or form.size):
        raise InputError("format: give price and size for trades, or bid and ask for quotes")


def _with_preset(given: SourceSettings, address: Address | None) -> SourceSettings:
    """A preset is a source's table, and the user's keys replace its keys one by one."""
    name, known = (given.feed or "").lower(), preset_names()
    name = "massive" if name == "polygon" else name
    if name not in known:
        raise InputError(f"feed: {quoted(given.feed)} is not known; {suggestion(name, known)}")
    if address and address.protocol != "websocket":
        raise InputError(f"url: the {name} feed is a websocket, at ws:// or wss://")
    tables: dict[str, Any] = parse_toml((_PRESETS / f"{name}.toml").read_bytes(), name)
    for key, value in msgspec.to_builtins(given).items():
        tables[key] = tables.get(key, {}) | value if isinstance(value, dict) else value
    return convert(tables | {"feed": name}, SourceSettings, f"feed {name}")


def _with_defaults[Settings: LinkSettings](settings: Settings, address: Address) -> Settings:
    usable = _KEYS_OF.get(address.protocol, ())
    for key in (key for keys in _KEYS_OF.values() for key in keys if key not in usable):
        if getattr(settings, key, None):
            raise InputError(f"{key}: has no effect on {address.kind}")
    if address.is_pipe:
        for key in _OF_SERVERS:
            if getattr(settings, key, None) is not None:
                raise InputError(f"{key}: has no effect on {address.kind}")
        return settings
    if address.query and address.protocol != "websocket":
        raise InputError(f"url: {address.scheme}:// takes no query; percent-encode a ? elsewhere")
    return replace(
        settings,
        keepalive=settings.keepalive or defaults.DEFAULT_KEEPALIVE,
        reconnect_delay=settings.reconnect_delay or defaults.DEFAULT_RECONNECT_DELAY,
    )


def _with_interval(settings: SourceSettings) -> SourceSettings:
    with located("intervals"):
        offered = {normalise_interval(ours): theirs for ours, theirs in settings.intervals.items()}
    interval = None if settings.interval is None else normalise_interval(settings.interval)
    if interval is None and len(offered) == 1:
        interval = next(iter(offered))
    if offered and interval not in offered and (interval or settings.feed):
        problem = f"has no {interval} bars" if interval else "needs one"
        raise InputError(
            f"interval: {settings.feed or 'the feed'} {problem}; choose from {', '.join(offered)}"
        )
    return replace(settings, interval=interval, intervals=offered)


def _with_symbols(settings: SourceSettings) -> SourceSettings:
    with located("symbols"):
        symbols = list(dict.fromkeys(map(check_symbol, settings.symbols)))
    feed = settings.feed or "the feed"
    subscribes = any(step.subscribes for step in settings.steps or ())
    if subscribes and not symbols:
        raise InputError(f"symbols: {feed} needs at least one to subscribe to")
    if subscribes and (joined := next((symbol for symbol in symbols if "," in symbol), None)):
        raise InputError(f"symbols: {quoted(joined)} holds a comma; give each symbol on its own")
    if len(symbols) > 1 and not subscribes and not settings.feed:
        raise InputError(
            "symbols: several are only for a feed or steps to subscribe to; "
            "this source takes every symbol that it is sent"
        )
    if settings.max_symbols and len(symbols) > settings.max_symbols:
        raise InputError(
            f"symbols: {feed} allows {settings.max_symbols:,} on one connection, "
            f"not {len(symbols):,}; split them between sources"
        )
    return replace(settings, symbols=symbols)
