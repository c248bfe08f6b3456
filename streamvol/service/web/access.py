"""Who may use the port. A web page on another site must not be able to, through its visitor."""

import hmac
import ipaddress
import os
import socket
from http import HTTPStatus
from urllib.parse import urlsplit

from multidict import CIMultiDictProxy

from streamvol.service.settings.tables import HttpSettings
from streamvol.service.web.http import Query, Reply, text_reply


class Access:
    def __init__(self, settings: HttpSettings, token: str | None, listen_host: str) -> None:
        self._token = token
        self._origins = {origin.lower().rstrip("/") for origin in settings.allowed_origins}
        names = ["localhost", listen_host, socket.gethostname(), *settings.allowed_hosts]
        # A pod learns its namespace, and so its Service's names, only from its environment.
        names += os.environ.get("STREAMVOL_ALLOWED_HOSTS", "").replace(",", " ").split()
        self._hosts = {_host_name(name) or name for name in names}

    def refuse_stranger(self, headers: CIMultiDictProxy[str]) -> Reply | None:
        hosts, origins = headers.getall("Host", ()), headers.getall("Origin", ())
        if len(hosts) > 1 or not all(map(self._is_our_host, hosts)):
            return text_reply("this host name is not in http.allowed_hosts", HTTPStatus.FORBIDDEN)
        own = {f"{scheme}://{host}".lower() for host in hosts for scheme in ("http", "https")}
        if "*" not in self._origins and not {o.lower() for o in origins} <= own | self._origins:
            return text_reply("this origin is not in http.allowed_origins", HTTPStatus.FORBIDDEN)
        return None

    def has_token(self, headers: CIMultiDictProxy[str], query: Query) -> bool:
        """A browser cannot set a websocket's headers, so the query may carry the token too."""
        if self._token is None:
            return True
        given = [query.get("token") or ""]
        for header in headers.getall("Authorization", ()):
            scheme, _, credentials = header.partition(" ")
            given.append(credentials.strip() if scheme.lower() == "bearer" else "")
        wanted = self._token.encode()
        return any(hmac.compare_digest(each.encode(errors="replace"), wanted) for each in given)

    def _is_our_host(self, host: str) -> bool:
        """Rebinding needs a name that the attacker owns, so any address in numbers is safe."""
        name = _host_name(host)
        return "*" in self._hosts or name in self._hosts or _address(name) is not None


def _host_name(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
