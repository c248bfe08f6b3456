"""Which of a state folder's MQTT sessions each source takes up, however its settings changed."""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import combinations, islice

from msgspec.structs import replace

from streamvol.bus.links.memory import KeptSession, Memory
from streamvol.bus.mqtt.session import client_id
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.names import link_name
from streamvol.bus.settings.tables import DEFAULT_TOPICS, SourceSettings
from streamvol.bus.settings.topics import subscription
from streamvol.common.errors import InputError

log = logging.getLogger("streamvol")

_MOST_GUESSES = 64


def assign_sessions(
    sources: Mapping[str, SourceSettings],
    identity: str | None,
    memory: Memory,
    running: Collection[str] = (),
) -> None:
    """Leave in `memory` one session for each MQTT source, under its name.

    Other sources that are `running` keep theirs.
    """
    in_use = [each for each in memory.sessions if each.name in running]
    memory.sessions = [each for each in memory.sessions if each.name not in running]
    wanted = {
        name: _new_session(name, settings, identity)
        for name, settings in sources.items()
        if parse_address(settings.url or "").protocol == "mqtt"
    }
    pairs = [
        (likeness, name, place)
        for name, new in wanted.items()
        for place, old in enumerate(memory.sessions)
        if any(likeness := _likeness(old, new, is_fixed=bool(sources[name].client_id)))
    ]
    unused, taken = dict(enumerate(memory.sessions)), dict[str, KeptSession]()
    for _, name, place in sorted(pairs, reverse=True):
        if name not in taken and place in unused:
            old, new = unused.pop(place), wanted[name]
            filters = list(dict.fromkeys(old.filters + new.filters))
            taken[name] = replace(
                old,
                name=name,
                origin=new.origin,
                filters=filters,
                is_of_positions=new.is_of_positions,
            )
    for old in unused.values():
        if old.exists:
            log.warning(
                "no source takes up the session of %s, so bars that wait in it are not read",
                old.name,
            )
    if memory.earlier_names is not None:
        for name, new in wanted.items():
            if new.is_of_positions:  # Release 0.1 had no such source.
                continue
            new.exists = new.has_unknown_filters = True
            names = _earlier_names(sources[name], new.origin, memory.earlier_names)
            guesses = dict.fromkeys(islice(names, _MOST_GUESSES))
            new.earlier_ids = [_id(identity, guess) for guess in guesses if guess not in wanted]
    for name, new in wanted.items():  # A source that was renamed keeps the id of its first name.
        while not sources[name].client_id and any(s.client_id == new.client_id for s in in_use):
            new.client_id = _id(identity, new.client_id)
    memory.sessions, memory.earlier_names = [*in_use, *(wanted | taken).values()], None


def _id(identity: str | None, name: str) -> str:
    return client_id(identity, f"source {name}")


def _new_session(name: str, settings: SourceSettings, identity: str | None) -> KeptSession:
    origin = parse_address(settings.url or "").origin
    session = KeptSession(settings.client_id or _id(identity, name), name, origin)
    session.is_of_positions = bool(settings.positions)
    with suppress(InputError):  # The source itself says what is wrong with a topic.
        session.filters = list(dict.fromkeys(map(subscription, settings.topics)))
    return session


def _likeness(old: KeptSession, new: KeptSession, is_fixed: bool) -> tuple[int, ...]:
    """Reasons to take the two for one session, the strongest first."""
    same_id, same_broker = old.client_id == new.client_id, old.origin == new.origin
    if is_fixed:
        return (2 * same_id,)
    if old.is_of_positions != new.is_of_positions:  # What waits there would be of no use.
        return (same_id,)
    shared = len(set(old.filters) & set(new.filters)) * same_broker
    return same_id, old.name == new.name, shared, same_broker


def _earlier_names(settings: SourceSettings, origin: str, known: list[str]) -> Iterator[str]:
    """Release 0.1 named a session after its source, and so by default after its topics."""
    if settings.client_id:
        return
    yield from (name for name in known if name.startswith(f"{origin}/"))
    unnamed, topics = replace(settings, name=None), sorted(set(settings.topics))
    yield link_name(replace(unnamed, topics=list(DEFAULT_TOPICS)))
    for count in range(len(topics), 0, -1):
        for fewer in combinations(topics, count):
            yield link_name(replace(unnamed, topics=list(fewer)))
