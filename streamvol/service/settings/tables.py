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
    """The same as the flags. What is left out keeps the engine's default."""


class SeriesSettings(_table_of(PER_SERIES, ("match", list[str] | str))):  # type: ignore[misc]
    """What differs from `[estimation]` for the symbols that match."""


class HttpSettings(_Table, frozen=True):
    token: Secret | None = None
    allowed_hosts: list[str] = []
    allowed_origins: list[str] = []

    def __repr__(self) -> str:
        return "HttpSettings(...)"  # The usual one would put the token in a traceback.


class ArchiveSettings(_Table, frozen=True):
    roll_seconds: Positive = 3600.0
    retention_days: Positive | None = None


class Limits(_Table, frozen=True):
    series: Count = 100_000
    clients: Count = 100
    labelled_series: Annotated[int, Meta(ge=0)] = 500
    future_seconds: Positive = 3600.0
    backlog: Count = 20_000_000
    revise_bars: Annotated[int, Meta(ge=0, le=2_000)] = 60


class LogSettings(_Table, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Settings(_Table, frozen=True):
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
