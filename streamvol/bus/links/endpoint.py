"""Everything needed to reach one server, with its secrets read and its files loaded."""

import base64
import re
import ssl
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import quote

from streamvol.bus.links.tls import client_context
from streamvol.bus.settings.address import Address, parse_address
from streamvol.bus.settings.secrets import Redactor, reveal
from streamvol.bus.settings.tables import (
    DEFAULT_KEEPALIVE,
    DEFAULT_RECONNECT_DELAY,
    LinkSettings,
    SourceSettings,
    TlsSettings,
)
from streamvol.bus.settings.templates import PLACEHOLDER, fill
from streamvol.common.errors import InputError
from streamvol.common.text import quoted

_LOGIN_WORD = re.compile(r"auth|log[io]n|key|secret|token|pass|sign|jwt|credential", re.IGNORECASE)
_JSON_TEXT = re.compile(r'"((?:[^"\\]|\\.)*)"\s*(:?)')


@dataclass(slots=True, repr=False)
class Endpoint:
    address: Address
    username: str | None
    password: str | None
    headers: Mapping[str, str]
    secrets: Mapping[str, str]
    tls: ssl.SSLContext | None
    keepalive: float
    reconnect_delay: float
    redact: Redactor

    def renew(self, fresh: Endpoint) -> None:
        """Take the same settings' secrets and certificates, read again, for the next connection."""
        self.address, self.username, self.password = fresh.address, fresh.username, fresh.password
        self.headers, self.secrets, self.tls = fresh.headers, fresh.secrets, fresh.tls
        self.redact.renew(fresh.redact)


def prepare_endpoint(settings: LinkSettings) -> Endpoint:
    secrets = {name: reveal(value, f"secrets.{name}") for name, value in settings.secrets.items()}
    in_url = {name: quote(value, safe="", errors="replace") for name, value in secrets.items()}
    address = parse_address(fill(settings.url or "", in_url, "url"))
    secure = address.secure or (address.protocol == "nats" and settings.tls is not None)
    if settings.tls and not secure:
        raise InputError(f"tls: has no effect on {address.scheme}://, which is not encrypted")
    username, password = _login(settings, address)
    hidden = [*secrets.values(), *address.secrets, password or username or ""]
    headers: dict[str, str] = {}
    if isinstance(settings, SourceSettings) and address.protocol == "websocket":
        headers = _headers(settings, secrets, username, password)
        # The last word, so that the token of "Bearer TOKEN" is also masked on its own.
        hidden += [word for value in headers.values() for word in value.split()[-1:] if word[3:]]
        hidden += [value for step in settings.steps or () for value in login_values(step.send)]
    return Endpoint(
        address=address,
        username=username,
        password=password,
        headers=headers,
        secrets=secrets,
        tls=client_context(settings.tls or TlsSettings()) if secure else None,
        keepalive=settings.keepalive or DEFAULT_KEEPALIVE,
        reconnect_delay=settings.reconnect_delay or DEFAULT_RECONNECT_DELAY,
        redact=Redactor(hidden),
    )


def login_values(message: str | None) -> Iterator[str]:
    """What may be credentials written straight into a message that looks like a login."""
    if not message or not _LOGIN_WORD.search(PLACEHOLDER.sub("", message)):
        return
    values = [text for text, colon in _JSON_TEXT.findall(message) if not colon]
    for value in values or message.split():
        is_verb = value.lower() in ("auth", "authenticate", "login", "logon", "subscribe")
        if not is_verb and not PLACEHOLDER.search(value):
            yield value


def _login(settings: LinkSettings, address: Address) -> tuple[str | None, str | None]:
    username = reveal(settings.username, "username") if settings.username else address.username
    password = reveal(settings.password, "password") if settings.password else address.password
    if password is not None and username is None:
        raise InputError("password: needs username as well")
    for key, text in (("username", username), ("password", password)):
        if text and (len(text) > 16_000 or re.search("[\0\ud800-\udfff]", text)):
            raise InputError(f"{key}: must be UTF-8 text of at most 16,000 characters")
    return username, password


def _headers(
    settings: SourceSettings, secrets: Mapping[str, str], username: str | None, password: str | None
) -> dict[str, str]:
    headers = {}
    if username is not None:
        login = base64.b64encode(f"{username}:{password or ''}".encode()).decode()
        headers["Authorization"] = f"Basic {login}"
    for name, secret in settings.headers.items():
        if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
            raise InputError(f"headers: {quoted(name, 20)} is not a header's name")
        key = f"headers.{name}"
        value = fill(secret, secrets, key) if isinstance(secret, str) else reveal(secret, key)
        if not (value.isascii() and value.isprintable()):
            raise InputError(f"{key}: must be one line of ASCII text")
        headers[name] = value.strip()
    return headers
