"""Who we are to an MQTT broker, and what it keeps for us."""

import hashlib
import uuid
from dataclasses import dataclass
from typing import Literal, NamedTuple

DURABLE_SECONDS = 30 * 86_400
BRIEF_SECONDS = 120


class Will(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


@dataclass(slots=True)
class Session:
    client_id: str
    version: str | None = None  # None is MQTT 5, unless the broker turns out to lack it.
    kept: Literal["long", "briefly", "not"] = "not"
    will: Will | None = None

    @property
    def is_v5(self) -> bool:
        return self.version != "3.1.1"

    @property
    def expiry(self) -> int:
        """Seconds for which the broker should keep our messages while we are away."""
        if self.kept == "long":
            return DURABLE_SECONDS
        # In 3.1.1 a session that is kept at all is kept for ever, and ours would pile up.
        return BRIEF_SECONDS if self.kept == "briefly" and self.is_v5 else 0


def client_id(identity: str | None, link: str) -> str:
    """The same for the same identity and link; with no identity, new each time."""
    digest = hashlib.sha256(f"{identity or uuid.uuid4()} {link}".encode()).hexdigest()
    return f"streamvol{digest[:14]}"  # Every broker must accept 23 letters and digits.
