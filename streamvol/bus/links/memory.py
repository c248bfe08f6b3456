"""What sources must remember of their brokers from one run to the next."""

from typing import Any, Self

import msgspec


class KeptSession(msgspec.Struct):
    """An MQTT source's session."""

    client_id: str
    name: str
    origin: str
    filters: list[str] = []  # All that it may be subscribed to,
    has_unknown_filters: bool = False  # unless release 0.1 made it, which kept no list.
    exists: bool = False  # Whether the broker should have it.
    # Until one of release 0.1 is found: the other ids that it may have.
    earlier_ids: list[str] = []
    is_of_positions: bool = False


class StreamMark(msgspec.Struct, array_like=True, frozen=True):
    """The last message of a NATS stream that was acknowledged."""

    number: int
    stored_at: int  # Nanoseconds since 1970, by the server's clock.

    def covers(self, other: StreamMark) -> bool:
        """Say whether that came no later. After a power cut, numbers alone are used again."""
        return other.number <= self.number and other.stored_at <= self.stored_at


class Memory(msgspec.Struct):
    """Sources change it in place, and the daemon saves it."""

    sessions: list[KeptSession] = []
    marks: dict[str, StreamMark] = {}
    # The last message of each stream that the daemon has been given. A start reads it elsewhere.
    taken: dict[str, StreamMark] = {}
    # For a folder that release 0.1 ran last, which kept none of this: any names of its sources.
    earlier_names: list[str] | None = None

    @classmethod
    def of(cls, stored: object) -> Self:
        return msgspec.convert(stored, cls)

    def stored(self) -> Any:
        return msgspec.to_builtins(self)
