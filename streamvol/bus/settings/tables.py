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
    """PEM files. The server is always verified: by `ca` if given, else by the system's."""

    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    key_password: Secret | None = None

    def __post_init__(self) -> None:
        if self.key and not self.certificate:
            raise InputError("key: needs certificate as well")


class FormatSettings(LinkTable, frozen=True, kw_only=True):
    """Where a message holds its bars, as JMESPath, and how a bar is known to be finished."""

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
    """One exchange of a websocket handshake: a message to send, a reply to wait for, or both."""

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
    """What sources and sinks have in common."""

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
    """Where bars come from, or else books' positions."""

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
    """Where results go."""

    prefix: str | None = None
    books_prefix: str | None = None
    status_topic: str | None = None
    retain: bool | None = None
    qos: Literal[0, 1] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.url:
            raise InputError("a sink needs url")
