"""Names of links: unique, free of secrets, and the same whatever the order of the settings."""

from collections import defaultdict
from collections.abc import Sequence

import msgspec

from streamvol.bus.settings.address import PIPE_URL, parse_address
from streamvol.bus.settings.tables import (
    DEFAULT_PREFIX,
    DEFAULT_TOPICS,
    SinkSettings,
    SourceSettings,
)
from streamvol.common.errors import InputError


def link_name(settings: SourceSettings | SinkSettings) -> str:
    """The name of one resolved link. It depends on nothing that a password's change would alter."""
    if settings.name:
        return settings.name
    address = parse_address(settings.url or "")
    if address.is_pipe:
        return "stdout" if isinstance(settings, SinkSettings) else "stdin"
    if isinstance(settings, SinkSettings):
        return address.origin + ("" if settings.prefix == DEFAULT_PREFIX else f"/{settings.prefix}")
    if settings.feed:
        return f"{settings.feed}/{settings.interval}"
    if address.protocol != "mqtt":
        return address.public + ("/positions" if settings.positions else "")
    topics = tuple(sorted(set(settings.topics)))
    return address.origin + ("" if topics == DEFAULT_TOPICS else "/" + ",".join(topics))


def link_names(links: Sequence[SourceSettings | SinkSettings], table: str) -> list[str]:
    pipes = [f"{table}[{place}]" for place, link in enumerate(links) if link.url == PIPE_URL]
    if len(pipes) > 1:
        raise InputError(f"{pipes[0]} and {pipes[1]} are both {PIPE_URL}; remove one")
    names = [link_name(link) for link in links]
    places = defaultdict(list)
    for place, name in enumerate(names):
        places[name].append(place)
    for name, alike in places.items():
        if len(alike) == 1:
            continue
        spelled = {msgspec.json.encode(links[place], order="sorted"): place for place in alike}
        if len(spelled) < len(alike) or not all(_may_be_numbered(links[place]) for place in alike):
            raise InputError(
                f"{table}[{alike[0]}] and {table}[{alike[1]}] are both {name}; "
                "remove one, or give each a name of its own"
            )
        for number, spelling in enumerate(sorted(spelled), 1):
            names[spelled[spelling]] = f"{name} ({number})"
    return names


def _may_be_numbered(link: SourceSettings | SinkSettings) -> bool:
    """A broker's session and a sink's cursor hang on the name, so it must never move."""
    return not link.name and parse_address(link.url or "").protocol == "websocket"
