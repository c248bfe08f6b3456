"""The `[[sources]]` and `[[sinks]]` tables of the settings file.

None means "not given", so that a preset or a default can fill it in.
"""

from typing import Literal

from streamvol.bus.settings.base import LinkTable
from streamvol.bus.settings.history import HistorySettings
from streamvol.bus.settings.secrets import Secret
from streamvol.common.errors import InputError
from streamvol.data.intervals import TRADES

DEFAULT_KEEPALIVE = 20.0
DEFAULT_RECONNECT_DELAY = 0.2
DEFAULT_MESSAGE_BYTES = 16 * 1024 * 1024
LARGEST_MESSAGE_BYTES = 256 * 1024 * 1024  # MQTT's own limit.
DEFAULT_WARM_BARS = 2000
DEFAULT_TOPICS = ("bars/#",)
DEFAULT_POSITIONS_TOPICS = ("positions/#",)
DEFAULT_PREFIX = "volatility"
DEFAULT_STATUS_TOPIC = "streamvol/status"

_YEAR = 366 * 86_400


class TlsSettings(LinkTable, frozen=True, kw_only=True):
    """PEM files, for a source or a sink. The server's certificate and name are always verified.

    Attributes:
        ca: The authorities to trust, in the place of the system's.
        certificate, key: Your own, for a server that asks.
        key_password: A secret, if the key is encrypted.
    """

    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    key_password: Secret | None = None

    def __post_init__(self) -> None:
        if self.key and not self.certificate:
            raise InputError("key: needs certificate as well")


class FormatSettings(LinkTable, frozen=True, kw_only=True):
    """Where a message holds its bars, as JMESPath, and how a bar is known to be finished.

    A field that is left out is looked for under our name. `$` is the whole message, and the
    function `split` is added, as in `split($.topic, '.')[2]`.

    Attributes:
        bars: One bar or trade, or a list of them. The default is the message itself.
        symbol, interval, time, close, open, high, low, volume, split: That field of each bar. Write
            `[4]` if a bar is a list of values.
        price, size, id, bid, ask: That field of each trade. With `bid` or `ask`, the price is not
            used.
        error: The feed's complaint, if the message is one. The source then shows as `refused`.
        ignore: True for heartbeats and the like. Any other message without bars is rejected.
        closed: True, 1 or "1" once a bar is finished, and false, 0 or "0" before.
        closed_by_next: `true` if nothing marks a bar as finished, so that a later one does.
        close_after: With `closed_by_next`, a timer also finishes a bar this many seconds after its
            end. It trusts this machine's clock that far, and needs the feed's heartbeats.
        sent_as: A table of the names by which the feed sends symbols, if not those subscribed to,
            as in `{ "*-USDC" = "*-USD" }`. A whole name wins over a pattern.
        time_unit: `s`, `ms`, `us` or `ns`, for epoch numbers. By default their size tells.
        time_marks: `end` if a bar is stamped with its end or its last millisecond, and not its
            `start`.
    """

    bars: str | None = None
    symbol: str | None = None
    sent_as: dict[str, str] = {}
    interval: str | None = None
    time: str | None = None
    close: str | None = None
    open: str | None = None
    high: str | None = None
    low: str | None = None
    volume: str | None = None
    split: str | None = None
    price: str | None = None
    size: str | None = None
    id: str | None = None
    bid: str | None = None
    ask: str | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    time_marks: Literal["start", "end"] | None = None
    closed: str | None = None
    closed_by_next: bool | None = None
    close_after: float | None = None
    ignore: str | None = None
    error: str | None = None

    def __post_init__(self) -> None:
        self._check_range("close_after", 0, 3600)


class Step(LinkTable, frozen=True, kw_only=True):
    """One exchange of a websocket handshake: a message to send, a reply to wait for, or both.

    Attributes:
        send: The text to send. It may hold `${symbols}`, `${interval}`, a counter `${id}`, and the
            names in `secrets`, all escaped for a JSON string.
        expect: JMESPath that is true of the reply, such as `@ == 'OK'` for plain text. A bar also
            counts as the reply. With neither in 10 seconds, the source reconnects.
        each: How one symbol is written in the comma-separated `${symbols}`, with `${symbol}` or
            `${symbol_lower}`. The default is `"${symbol}"`, with the quotes.
        batch: The most symbols in one message. The step repeats until all are sent.
    """

    send: str | None = None
    expect: str | None = None
    each: str | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        if not self.send and not self.expect:
            raise InputError("a step needs send or expect")
        if (self.each or self.batch) and not self.subscribes:
            raise InputError("send: must hold ${symbols} when each or batch is given")
        self._check_range("batch", 1, 1_000_000)

    @property
    def subscribes(self) -> bool:
        return "${symbols}" in (self.send or "")


class LinkSettings(LinkTable, frozen=True, kw_only=True):
    """What sources and sinks have in common.

    Attributes:
        url: A `ws`, `wss`, `mqtt`, `mqtts` or `nats` address, which may hold `user:password@`. Or
            `-`, for standard input or output.
        name: Its name in logs and metrics. Set it if the address may change, so that a sink keeps
            its backlog and a source its MQTT session.
        username, password: Secrets. A websocket sends them as basic authentication.
        secrets: Named secrets, for `${name}` in `url`, `headers`, `send` and `ping`.
        keepalive: Seconds of quiet before a ping, by default 20. As long again with no answer ends
            the connection.
        reconnect_delay: Seconds before reconnecting, by default 0.2. Until data flows, the wait
            doubles with jitter, up to 30 times this but within 10 to 60 seconds. `Retry-After` is
            obeyed.
        client_id: The MQTT client's id, by default from the state folder. Each source and sink
            needs its own.
        mqtt_version: `"3.1.1"` for an old broker that hangs up on version 5, or `"5"` to insist. By
            default 5 is tried first.
    """

    url: str | None = None
    name: str | None = None
    username: Secret | None = None
    password: Secret | None = None
    secrets: dict[str, Secret] = {}
    tls: TlsSettings | None = None
    keepalive: float | None = None
    reconnect_delay: float | None = None
    client_id: str | None = None
    mqtt_version: Literal["5", "3.1.1"] | None = None

    def __post_init__(self) -> None:
        self._check_range("keepalive", 0.05, 3600)
        self._check_range("reconnect_delay", 0.01, 3600)
        for key in ("name", "client_id"):
            text = getattr(self, key)
            if text is not None and not (0 < len(text) <= 200 and text.isprintable()):
                raise InputError(f"{key}: must be 1 to 200 printable characters")


class SourceSettings(LinkSettings, frozen=True, kw_only=True):
    """Where bars come from, or else books' positions.

    A bar's own symbol and interval come first, then its topic's, then the source's.

    Attributes:
        feed: A vendor's preset. Any other key replaces the preset's.
        symbols: What to subscribe to. It is not a filter. A single one also names bars that have no
            symbol.
        interval: What to subscribe to, and the interval of bars that have none.
        intervals: The feed's spelling of each interval that it has, as in `{ 1h = "60" }`. Any
            other is refused.
        trades: `true` if the messages are trades or quotes. `feed`, `interval` and the keys that
            describe a candle are then refused.
        positions: `true` if the messages are books' positions. The keys that describe bars are then
            refused, and the source is never `silent`.
        rename, symbol_prefix: New names for some symbols, and text to put before every one.
        timezone: The zone of times that state none, by default UTC.
        silence: Seconds with no new bar, and no change to a latest bar or candle, before the source
            is `silent`, or 0 for never. The default is 4 days and 2 intervals, so lower it for a
            market that never closes. The crypto presets have 5 to 60 minutes.
        max_message_bytes: A larger message is rejected. The default is 16 MiB.
        topics: The MQTT topics, by default `bars/#` or `positions/#`. The URL's path may give one.
            `${symbol}`, `${interval}` and `${book}` are wildcard levels that name the series or the
            book.
        partitions: The NATS partitions to read: `all`, a list like `0,4-7`, or a share like `1/4`.
            The URL's path also sets it.
        headers: A websocket's HTTP headers. Each value is a secret.
        send_pause: Seconds to wait between the messages of `steps`.
        max_symbols: The most symbols that the feed allows on a websocket.
        ping, pong: Text to send on a websocket every `keepalive` seconds, and its answer if
            `ignore` does not cover that.
        heartbeat: Seconds with no message of any kind after which a websocket reconnects.
        history_url: It replaces the scheme, host and port of the history's address.
        warm_bars: The bars of history that a series starts with, by default 2,000. 0 turns all
            fetching off.
    """

    feed: str | None = None
    symbols: list[str] = []
    interval: str | None = None
    trades: bool | None = None
    positions: bool | None = None
    rename: dict[str, str] = {}
    symbol_prefix: str | None = None
    timezone: str | None = None
    silence: float | None = None
    max_message_bytes: int | None = None
    format: FormatSettings | None = None
    intervals: dict[str, str] = {}
    topics: list[str] = []
    partitions: str | None = None
    headers: dict[str, Secret] = {}
    steps: list[Step] | None = None
    send_pause: float | None = None
    max_symbols: int | None = None
    ping: str | None = None
    pong: str | None = None
    heartbeat: float | None = None
    history: HistorySettings | None = None
    history_url: str | None = None
    warm_bars: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.url and not self.feed:
            raise InputError("a source needs url or feed")
        self._check_range("silence", 0, 2 * _YEAR)
        self._check_range("max_message_bytes", 100, LARGEST_MESSAGE_BYTES)
        self._check_range("warm_bars", 0, 1_000_000)
        self._check_range("send_pause", 0, 60)
        self._check_range("max_symbols", 1, 1_000_000)
        self._check_range("heartbeat", 0, 86_400)

    @property
    def series_interval(self) -> str | None:
        """The interval of the series that it sends, where the settings tell it."""
        return TRADES if self.trades else self.interval


class SinkSettings(LinkSettings, frozen=True, kw_only=True):
    """Where results go, besides `/stream`.

    If the broker allows less, `qos` and `retain` are lowered with a warning.

    Attributes:
        prefix: Results go to `<prefix>/<interval>/<symbol>`, with `/ + # %` in a symbol
            percent-encoded. The default is `volatility`, and the URL's path also sets it.
        books_prefix: Books' results go to `<books_prefix>/<book>`. The default is `risk`, or
            `risk-books` if that would overlap `prefix`. It is only for MQTT.
        qos: MQTT's quality of service, by default 1. At 0, the broker keeps nothing for a
            subscriber that is away.
        retain: `false` stops the MQTT broker from keeping each series' latest result for new
            subscribers.
        status_topic: The topic of a retained `online` or `offline`, which is also the last will.
            The default is `streamvol/status`. Give each daemon its own.
    """

    prefix: str | None = None
    books_prefix: str | None = None
    status_topic: str | None = None
    retain: bool | None = None
    qos: Literal[0, 1] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.url:
            raise InputError("a sink needs url")
