"""Settings checked as far as they can be with nothing opened, and shown as resolved."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec

from streamvol.bus.connect import (
    PreparedSinks,
    PreparedSources,
    masked,
    open_histories,
    prepare_sinks,
    prepare_sources,
)
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.secrets import mask, reveal
from streamvol.bus.settings.symbols import asked_series, our_symbol
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import InputError
from streamvol.data.intervals import TRADES
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import route_for
from streamvol.files.prices import find_inputs
from streamvol.service.settings.tables import Settings
lazy from streamvol.bus.history.vendor import VendorHistory


@dataclass(frozen=True, repr=False)
class ResolvedSettings:
    settings: Settings
    options: Options
    history: list[str]
    token: str | None
    sources: PreparedSources
    sinks: PreparedSinks
    vendors: dict[str, VendorHistory]  # By the source's name.

    @classmethod
    def of(cls, settings: Settings, running: Self | None = None) -> Self:
        """The files of `estimation.params` and `history` stay as those `running` found them."""
        if not settings.sources and not settings.history:
            raise InputError(
                "nothing to read: give --source URL, --feed NAME, or [[sources]] in a settings file"
            )
        sources, sinks = prepare_sources(settings.sources), prepare_sinks(settings.sinks)
        vendors = open_histories(sources)
        token = settings.http.token
        if token == "":
            raise InputError("http.token: is empty; leave it out to ask for no token")
        if running:
            options = replace(running.options, series=settings.options(params="auto").series)
            history = running.history
        else:
            options = settings.options()
            history = find_inputs(settings.history) if settings.history else []
        _check_routes(settings, options)
        token = None if token is None else reveal(token, "http.token")
        return cls(settings, options, history, token, sources, sinks, vendors)

    @property
    def state(self) -> Path | None:
        return Path(self.settings.state) if self.settings.state else None

    def as_tables(self) -> dict[str, Any]:
        """Every setting in force, ready to be written as TOML, with secrets masked."""
        settings = self.settings
        tables: dict[str, Any] = msgspec.to_builtins(settings)
        tables["estimation"] = self.options.describe()
        tables["estimation"]["params"] = settings.estimation.params or "auto"
        del tables["estimation"]["series"]
        tables["series"] = list(map(_without_nones, tables["series"])) or None
        tables["books"] = [book.masked() for book in settings.books] or None
        tables["http"]["token"] = settings.http.token and mask(settings.http.token)
        tables["sources"] = [masked(source) for source in settings.sources]
        tables["sinks"] = [masked(sink) for sink in settings.sinks]
        return _without_nones(tables)

    def tables_of_symbols(self) -> dict[str, int | None]:
        """The place of the `[[series]]` table that each symbol in the settings gets."""
        named = (symbols_of(resolve_source(source)) for source in self.settings.sources)
        return {symbol: self.options.rule_of(symbol) for each in named for symbol in each}


def symbols_of(source: SourceSettings) -> list[str]:
    """List the symbols that a resolved source names, as its series have them."""
    given = [*(key.symbol for key in asked_series(source)[0]), *source.symbols]
    return [our_symbol(source, symbol) for symbol in given if "*" not in symbol]


def _check_routes(settings: Settings, options: Options) -> None:
    """Refuse a source whose bars cannot become what `resample` asks for."""
    for place, source in enumerate(map(resolve_source, settings.sources)):
        interval = TRADES if source.trades else source.interval
        variants = [options.of(symbol) for symbol in symbols_of(source)] or options.variants
        faults = []
        for each in variants if interval else ():
            try:
                route_for(interval or "", each.resample)
            except InputError as error:
                faults.append(error)
        # A source that names no symbol may send only those whose tables suit it.
        if faults and (symbols_of(source) or len(faults) == len(variants)):
            raise InputError(f"sources[{place}]: {faults[0]}")


def _without_nones(tables: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _without_nones(value) if isinstance(value, dict) else value
        for name, value in tables.items()
        if value is not None
    }
