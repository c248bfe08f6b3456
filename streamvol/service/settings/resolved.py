"""Settings checked as far as they can be with nothing opened, and shown as resolved."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec

from streamvol.bus.connect import check_histories, masked, open_sinks, open_sources
from streamvol.bus.settings.secrets import mask, reveal
from streamvol.common.errors import InputError
from streamvol.engine.options import Options
from streamvol.files.prices import find_inputs
from streamvol.service.settings.tables import Settings


@dataclass(frozen=True, repr=False)
class ResolvedSettings:
    settings: Settings
    options: Options
    history: list[str]
    token: str | None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        if not settings.sources and not settings.history:
            raise InputError(
                "nothing to read: give --source URL, --feed NAME, or [[sources]] in a settings file"
            )
        open_sources(settings.sources, None)
        open_sinks(settings.sinks, None)
        check_histories(settings.sources)
        token = settings.http.token
        if token == "":
            raise InputError("http.token: is empty; leave it out to ask for no token")
        return cls(
            settings,
            settings.estimation.options(),
            find_inputs(settings.history) if settings.history else [],
            None if token is None else reveal(token, "http.token"),
        )

    @property
    def state(self) -> Path | None:
        return Path(self.settings.state) if self.settings.state else None

    def as_tables(self) -> dict[str, Any]:
        """Every setting in force, ready to be written as TOML, with secrets masked."""
        settings = self.settings
        tables: dict[str, Any] = msgspec.to_builtins(settings)
        tables["estimation"] = self.options.describe()
        tables["estimation"]["params"] = settings.estimation.params or "auto"
        tables["http"]["token"] = settings.http.token and mask(settings.http.token)
        tables["sources"] = [masked(source) for source in settings.sources]
        tables["sinks"] = [masked(sink) for sink in settings.sinks]
        return _without_nones(tables)


def _without_nones(tables: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _without_nones(value) if isinstance(value, dict) else value
        for name, value in tables.items()
        if value is not None
    }
