"""One HTTP request, within limits of size and time."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import aiohttp
from yarl import URL

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.rate import http_date
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.proxy import Proxy, proxy_for
from streamvol.bus.links.reconnect import CONNECT_TIMEOUT, network_outage
from streamvol.common.version import __version__

MAX_REPLY_BYTES = 32 * 1024 * 1024

_TIMEOUT = aiohttp.ClientTimeout(total=120, sock_connect=CONNECT_TIMEOUT, sock_read=30)
_CLOCK_TOLERANCE = 5.0


class VendorReply(NamedTuple):
    status: int
    reason: str
    headers: Mapping[str, str]
    body: bytes
    asked_at: float  # Epoch seconds that the vendor's clock had reached when it made the reply.


class Transport:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # The session is not left to read the environment: it would send logins from .netrc.
        self._session = aiohttp.ClientSession(
            headers={"User-Agent": f"streamvol/{__version__}", "Accept": "application/json"},
            timeout=_TIMEOUT,
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def close(self) -> None:
        await self._session.close()

    async def get(self, url: str) -> VendorReply:
        redact, proxy = self._endpoint.redact, proxy_for(self._endpoint.address)
        try:
            return await self._get(url, _proxy_url(proxy) if proxy else None)
        except aiohttp.ClientProxyConnectionError, aiohttp.ClientHttpProxyError:
            assert proxy
            raise HistoryError(proxy.fault, "down") from None
        except OSError as error:
            cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
            outage = network_outage(cause if isinstance(cause, OSError) else error)
            refused = outage.state == "refused"
            raise HistoryError(redact(str(outage)), "refused" if refused else "down") from None
        except aiohttp.ClientError, ValueError:
            # Their text holds the address, with any key in it.
            raise HistoryError("the reply was cut short, or is not HTTP", "down") from None

    async def _get(self, url: str, proxy: URL | None) -> VendorReply:
        sent, started = time.time(), time.monotonic()
        async with self._session.get(
            URL(url, encoded=True),
            headers=self._endpoint.headers,
            ssl=self._endpoint.tls or True,
            proxy=proxy,
            allow_redirects=False,  # The key would go to a host that nobody chose.
        ) as response:
            asked_at = _vendor_time(response.headers, sent, time.monotonic() - started)
            body = bytearray()
            async for chunk in response.content.iter_chunked(1 << 16):
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    limit = MAX_REPLY_BYTES // 2**20
                    raise HistoryError(f"the reply is over {limit} MiB", "symbol")
            reason = response.reason or ""
            return VendorReply(response.status, reason, response.headers, bytes(body), asked_at)


def _proxy_url(proxy: Proxy) -> URL:
    with suppress(ValueError):
        if (url := URL(proxy.url)).scheme in ("http", "https") and url.host:
            return url
    raise HistoryError(f"{proxy.fault}: history needs one at http:// or https://", "refused")


def _vendor_time(headers: Mapping[str, str], sent: float, elapsed: float) -> float:
    """The earlier of the two clocks, unless ours is plainly slow."""
    dated = http_date(headers.get("Date", ""))
    if dated is None or not 0 < dated < 1e11:
        return sent
    return dated - elapsed if dated - elapsed > sent + _CLOCK_TOLERANCE else min(sent, dated)
