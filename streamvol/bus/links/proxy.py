"""The proxy that the environment names, chosen alike for a websocket feed and for its history."""

from typing import NamedTuple
from urllib.request import getproxies, proxy_bypass

from streamvol.bus.settings.address import Address
from streamvol.common.network import is_loopback

# The first of these that is set counts. Each stands for a variable such as https_proxy.
_FOR_TLS = ("wss", "https", "socks", "all")
_FOR_PLAIN = ("ws", "http", "https", "socks", "all")


class Proxy(NamedTuple):
    url: str  # It may hold a password, so it is never shown.
    variable: str

    @property
    def fault(self) -> str:
        return f"the proxy that {self.variable} names cannot be used"


def proxy_for(address: Address) -> Proxy | None:
    if is_loopback(address.host) or proxy_bypass(f"{address.host}:{address.port}"):
        return None
    named = getproxies()
    for kind in _FOR_TLS if address.secure else _FOR_PLAIN:
        if url := named.get(kind):
            if kind == "socks":  # Operating systems give such a proxy as http://.
                url = url.removeprefix("http://")
            scheme = "" if "://" in url else "socks5h://" if kind == "socks" else "http://"
            return Proxy(scheme + url, f"{kind}_proxy")
    return None
