"""The URL of a feed or a broker."""

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from streamvol.bus.settings.secrets import MASK
from streamvol.common.errors import InputError
from streamvol.common.network import as_in_url

# Each scheme's protocol, default port, and whether it is encrypted.
SCHEMES = {
    "ws": ("websocket", 80, False),
    "wss": ("websocket", 443, True),
    "mqtt": ("mqtt", 1883, False),
    "mqtts": ("mqtt", 8883, True),
    "nats": ("nats", 4222, False),  # It turns to TLS when the server or a tls table asks.
}

PIPE_URL = "-"  # Standard input for a source, and standard output for a sink.

# Some vendors put the key in the path.
KEY_IN_PATH = re.compile(r"(?<=/)(?=[^/]*[0-9])[A-Za-z0-9_=.-]{20,}(?=/|$)")


@dataclass(frozen=True, slots=True)
class Address:
    scheme: str
    host: str
    port: int
    path: str = field(repr=False)
    query: str = field(repr=False)
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)

    @property
    def protocol(self) -> str:
        return "pipe" if self.is_pipe else SCHEMES[self.scheme][0]

    @property
    def is_pipe(self) -> bool:
        return self.scheme == PIPE_URL

    @property
    def secure(self) -> bool:
        return not self.is_pipe and SCHEMES[self.scheme][2]

    @property
    def origin(self) -> str:
        return PIPE_URL if self.is_pipe else f"{self.scheme}://{as_in_url(self.host)}:{self.port}"

    @property
    def kind(self) -> str:
        """What an error calls such an address."""
        return "standard input or output" if self.is_pipe else f"{self.scheme}://"

    @property
    def topic(self) -> str:
        """The path, as a broker's topic."""
        return unquote(self.path).strip("/")

    @property
    def public(self) -> str:
        """The address without anything that may be a secret."""
        path = KEY_IN_PATH.sub(MASK, self.path) if self.protocol == "websocket" else self.path
        return self.origin + path.rstrip("/")

    @property
    def masked(self) -> str:
        """As `public`, but showing where something was left out."""
        login = f"{MASK}@" if self.username or self.password else ""
        return self.public.replace("://", f"://{login}", 1) + (f"?{MASK}" if self.query else "")

    @property
    def secrets(self) -> list[str]:
        """The parts of the path and the query that may be keys."""
        values = [value or name for name, value in parse_qsl(self.query, keep_blank_values=True)]
        keys = KEY_IN_PATH.findall(self.path) if self.protocol == "websocket" else []
        return [part for part in (self.query, *values, *keys) if len(part) > 3]


def parse_address(url: str) -> Address:
    """Check a URL. Errors never quote it, since it may hold a password."""
    if url == PIPE_URL:
        return Address(PIPE_URL, "", 0, "", "", None, None)
    scheme, separator, _ = url.strip().lower().partition("://")
    if not separator or scheme not in SCHEMES:
        starts = ", ".join(f"{name}://" for name in SCHEMES)
        raise InputError(f"url: must start with {starts}, or be {PIPE_URL} for a pipe")
    try:
        # In a topic, # is a wildcard and not the start of a fragment.
        parts = urlsplit(url.strip(), allow_fragments=False)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        parts, port = None, 0
    if not parts or port == 0 or not url.isprintable() or _has_stray_login(parts):
        raise InputError(
            "url: the host or the port (1 to 65535) is not valid; "
            "in a password, percent-encode / ? # @ and brackets"
        )
    if not parts.hostname or not re.fullmatch(r"[\w.:%-]+", parts.hostname):
        raise InputError(f"url: names no valid host, as {scheme}://localhost does")
    return Address(
        scheme,
        parts.hostname,
        port or SCHEMES[scheme][1],
        parts.path,
        parts.query,
        None if parts.username is None else unquote(parts.username),
        None if parts.password is None else unquote(parts.password),
    )


def _has_stray_login(parts: SplitResult) -> bool:
    """In mqtt://me:12/34@host the end of the password would be read, and shown, as a topic."""
    if SCHEMES[parts.scheme][0] != "websocket":
        return "@" in parts.path
    # A feed's path may well hold an @, but not after what looks like a user's name.
    host = parts.hostname or ""
    is_bare_word = host != "localhost" and not re.search("[.:]", host)
    return is_bare_word and bool(re.search(r"@(localhost|[\w-]+[.:])", parts.path))
