"""Settings read again, with the old value of whatever only a restart can change."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from msgspec import Struct
from msgspec.structs import replace

from streamvol.bus.settings.address import PIPE_URL
from streamvol.bus.settings.tables import LinkSettings
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import Settings

_NEED_A_RESTART = "state", "listen", "threads", "estimation", "history", "reading"


class Reloadable(Protocol):
    def apply(self, resolved: ResolvedSettings) -> None:
        """Take whatever of new settings concerns this part."""


class Reloaded(NamedTuple):
    resolved: ResolvedSettings
    held_back: list[str]  # The keys that differ, and keep their old values.


def reloaded(running: ResolvedSettings, given: Settings) -> Reloaded:
    old = running.settings
    kept = {name: getattr(old, name) for name in _NEED_A_RESTART}
    limits = replace(given.limits, revise_bars=old.limits.revise_bars)
    settings = replace(given, limits=limits, **kept)
    held_back = list(_differences(settings, given))
    sources = _with_same_pipe(given.sources, old.sources)
    sinks = _with_same_pipe(given.sinks, old.sinks)
    settings = replace(settings, sources=sources, sinks=sinks)
    if sources != given.sources:
        held_back.append(f"the source {PIPE_URL}")
    if sinks != given.sinks:
        held_back.append(f"the sink {PIPE_URL}")
    if "estimation.params" not in held_back and given.options().params != running.options.params:
        held_back.append("estimation.params")  # It names the same file, which has changed.
    return Reloaded(ResolvedSettings.of(settings, running), held_back)


def _with_same_pipe[L: LinkSettings](given: list[L], running: list[L]) -> list[L]:
    """Keep the running pipe's table. Nothing could send again the lines lost in replacing it."""
    old, new = ([link for link in links if link.url == PIPE_URL] for links in (running, given))
    return given if new == old else [*(link for link in given if link not in new), *old]


def _differences(old: Struct, new: Struct) -> Iterator[str]:
    for name in old.__struct_fields__:
        before, after = getattr(old, name), getattr(new, name)
        if isinstance(before, Struct):
            yield from (f"{name}.{key}" for key in _differences(before, after))
        elif before != after:
            yield name
