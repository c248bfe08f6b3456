"""The daemon's settings, as in its TOML file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from streamvol.bus.settings.secrets import Secret
from streamvol.bus.settings.tables import SinkSettings, SourceSettings
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.typed_toml import convert, read_toml
from streamvol.engine.options.declared import OPTIONS, PER_SERIES
from streamvol.engine.options.options import Options
from streamvol.engine.step.parallel import MAX_THREADS
from streamvol.files.estimation import resolve_options
from streamvol.files.options import ReadOptions
from streamvol.service.settings.books import BookSettings, check_books

Count = Annotated[int, Meta(ge=1)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


def _table_of(options: Iterable[str], *first: tuple[str, Any]) -> Any:
    fields = [(name, OPTIONS[name].kind | None, None) for name in options]
    return msgspec.defstruct("Table", [*first, *fields], bases=(_Table,))


class EstimationSettings(_table_of(OPTIONS)):  # type: ignore[misc]
    """What decides the numbers. Each key is also a flag, and a keyword in Python.

    There may be 32 `horizons` of up to 100,000 bars, and 8 `levels` above 0.5 and up to 0.9999.
    `window` is from 2 to 100, and a series is `warming` until it has that many returns. `window`
    times `iterations` is at most 50 million. `params`, `model`, `window`, `iterations`, `seed` and
    `fresh_draws` are the search's, and do not change the filter's numbers.
    """


class SeriesSettings(_table_of(PER_SERIES, ("match", list[str] | str))):  # type: ignore[misc]
    """What differs from `[estimation]` for some symbols. The first table that matches counts.

    Attributes:
        match: Globs of symbols, such as `*.T`.
    """


class HttpSettings(_Table, frozen=True):
    """Who may use the port, which serves plain HTTP and only reads.

    The daemon warns if it listens beyond loopback with no token.

    Attributes:
        token: A secret that clients must send as `Authorization: Bearer TOKEN` or `?token=TOKEN`.
            `/healthz`, `/readyz` and the dashboard's own files need none.
        allowed_hosts: The names by which the port is reached, or `*`. Others get 403, to stop DNS
            rebinding. Numeric addresses, `localhost` and this machine's name always pass, and
            `STREAMVOL_ALLOWED_HOSTS` in the environment adds more.
        allowed_origins: Other sites whose pages may open `/stream`, such as `https://desk.example`,
            or `*`.
    """

    token: Secret | None = None
    allowed_hosts: list[str] = []
    allowed_origins: list[str] = []

    def __repr__(self) -> str:
        return "HttpSettings(...)"  # The usual one would put the token in a traceback.


class ArchiveSettings(_Table, frozen=True):
    """When archive files are written and deleted.

    Attributes:
        roll_seconds: The longest that a bar waits to reach an archive file.
        retention_days: Files written longer ago are deleted. Without it, all are kept.
    """

    roll_seconds: Positive = 3600.0
    retention_days: Positive | None = None


class Limits(_Table, frozen=True):
    """What the daemon does past each of its limits.

    Attributes:
        series: A bar that would start another series is rejected.
        clients: `/stream` answers 503.
        labelled_series: Further series get no metrics of their own.
        future_seconds: A bar further ahead than this, plus its own length, is rejected.
        backlog: While a sink is this many results behind, no bars are taken.
        revise_bars: A live bar further behind its series is `late`. It may be 0 to 2,000. Each one
            costs 112 bytes a series, and slows corrections a little.
    """

    series: Count = 100_000
    clients: Count = 100
    labelled_series: Annotated[int, Meta(ge=0)] = 500
    future_seconds: Positive = 3600.0
    backlog: Count = 20_000_000
    revise_bars: Annotated[int, Meta(ge=0, le=2_000)] = 60


class LogSettings(_Table, frozen=True):
    """The log, which goes to standard error.

    Attributes:
        level: `debug`, `info`, `warning` or `error`.
        format: `text`, or `json` for lines with `time`, `level`, `message` and, for a bug,
            `traceback`.
    """

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Settings(_Table, frozen=True):
    """The keys at the top of the file.

    Attributes:
        listen: The address of the dashboard and the HTTP API.
        state: The folder in which series and results outlive a restart.
        history: Files, folders or globs of past bars.
        threads: Threads for the estimators, by default one for each core.
    """

    listen: str = "127.0.0.1:8750"
    state: str | None = None
    history: list[str] = []
    threads: Annotated[int, Meta(ge=1, le=MAX_THREADS)] | None = None
    estimation: EstimationSettings = EstimationSettings()
    reading: ReadOptions = ReadOptions()
    http: HttpSettings = HttpSettings()
    archive: ArchiveSettings = ArchiveSettings()
    limits: Limits = Limits()
    log: LogSettings = LogSettings()
    sources: list[SourceSettings] = []
    sinks: list[SinkSettings] = []
    series: list[SeriesSettings] = []
    books: list[BookSettings] = []

    def __post_init__(self) -> None:
        parse_listen(self.listen)
        check_books(self.books)
        if self.state is not None and not (self.state and self.state.isprintable()):
            raise InputError(f"state: {quoted(self.state)} is not a folder's name")

    def options(self, **instead: object) -> Options:
        tables = list(map(msgspec.structs.asdict, self.series))
        return resolve_options(**msgspec.structs.asdict(self.estimation) | instead, series=tables)


def load_settings(
    file: str | None, overrides: dict[str, Any], for_each_source: dict[str, Any]
) -> Settings:
    """The file's settings under the overrides. Tables are merged, and all else is replaced."""
    tables = read_toml(Path(file)) if file else {}
    in_file = convert(tables, Settings, file or "")
    for name, value in overrides.items():
        tables[name] = tables.get(name, {}) | value if isinstance(value, dict) else value
    tables["sources"] = [
        source if source.get("positions") else source | for_each_source
        for source in tables.get("sources", ())
    ]
    settings = convert(tables, Settings, "the command line")
    try:
        settings.options()
    except InputError as error:
        # The file alone may lack what a flag gives, so it is blamed only for the same fault.
        where = "the command line"
        try:
            in_file.options()
        except InputError as own:
            where = file or where if str(own) == str(error) else where
        table = "" if str(error).startswith("series[") else "estimation: "
        raise InputError(f"{where}: {table}{error}") from None
    return settings


def parse_listen(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host.isprintable() and host and port.isascii() and port.isdecimal()) or not (
        len(port) <= 5 and int(port) <= 65535 and "/" not in host
    ):
        raise InputError(f"listen: {quoted(address)} is not HOST:PORT, such as 127.0.0.1:8750")
    return host.strip("[]"), int(port)
