"""Opening a websocket, and explaining why it failed."""

import logging
from urllib.parse import quote

from websockets import exceptions
from websockets.asyncio.client import ClientConnection, connect

from streamvol.bus.links.blocked_region import BLOCKED_REGION, is_blocked_region
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.proxy import proxy_for
from streamvol.bus.links.reconnect import CONNECT_TIMEOUT, OutageError, network_outage
from streamvol.bus.settings.tables import LARGEST_MESSAGE_BYTES
from streamvol.common.version import __version__

_CLOSE_TIMEOUT = 0.5  # Behind a backlog the feed's answer is never read, and nothing needs it.
_POLICY_VIOLATION = 1008
_LONGEST_RETRY_AFTER = 3600

# At debug level the library logs headers and frames, and so keys.
_NO_LOG = logging.Logger("streamvol.websockets", logging.CRITICAL + 1)


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception | str:
        """Never follow one: the login would go to a host that nobody chose."""
        return exc


async def dial(endpoint: Endpoint, is_public: bool = False) -> ClientConnection:
    """Connect, or raise `OutageError`. A server that `is_public` is known to ask for no key."""
    address, proxy = endpoint.address, proxy_for(endpoint.address)
    resource = address.path + (f"?{address.query}" if address.query else "")
    try:
        return await _Connect(
            address.origin + quote(resource, safe="%/?:@!$&'()*+,;=[]"),
            ssl=endpoint.tls,
            additional_headers=endpoint.headers,
            user_agent_header=f"streamvol/{__version__}",
            proxy=proxy.url if proxy else None,
            compression=None,
            open_timeout=CONNECT_TIMEOUT,
            close_timeout=_CLOSE_TIMEOUT,
            # The library's keep-alive would blame the feed for a pong stuck behind our backlog.
            ping_interval=None,
            # Over this the library hangs up. Below it, the decoder skips what is too large.
            max_size=LARGEST_MESSAGE_BYTES,
            logger=_NO_LOG,
        )
    except OSError as error:
        raise network_outage(error) from None
    except exceptions.InvalidStatus as error:
        raise _http_outage(error, is_public) from None
    except exceptions.InvalidProxy, exceptions.ProxyError, ImportError:
        # Their text holds the proxy's URL, with its password.
        assert proxy
        raise OutageError(proxy.fault) from None
    except (exceptions.WebSocketException, EOFError, ValueError) as error:
        raise OutageError(f"the server does not speak websocket: {error}") from None


def closed_outage(error: exceptions.ConnectionClosed) -> OutageError:
    if error.rcvd is None:
        return OutageError(f"we hung up: {error.sent}" if error.sent else "the connection was lost")
    # Vendors use the private range for bad keys and the like.
    refused = error.rcvd.code == _POLICY_VIOLATION or error.rcvd.code >= 3000
    detail = f"the feed closed the connection: {error.rcvd}"
    return OutageError(detail, "refused" if refused else "down")


def _http_outage(error: exceptions.InvalidStatus, is_public: bool) -> OutageError:
    response = error.response
    detail = f"the server answered HTTP {response.status_code} {response.reason_phrase}"
    if 300 <= response.status_code < 400:
        detail += "; redirects are not followed, so give the new url"
    elif is_blocked_region(response.status_code, bytes(response.body or b""), is_public):
        detail += f"; {BLOCKED_REGION}"
    asked = next(iter(response.headers.get_all("Retry-After")), "")
    wait = min(int(asked[:9]), _LONGEST_RETRY_AFTER) if asked.isdecimal() else 0
    return OutageError(detail, "down" if response.status_code >= 500 else "refused", wait)
