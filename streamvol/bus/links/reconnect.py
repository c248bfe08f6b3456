"""Keeping a connection for ever, and saying why there is none."""

import asyncio
import errno
import os
import re
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import NoReturn

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.link import Link, State
from streamvol.bus.settings.secrets import Redactor

CONNECT_TIMEOUT = 10.0
CLOSE_TIMEOUT = 2.0

_ERRNO = re.compile(r"\[Errno (\d+)\]")


class OutageError(Exception):
    """A connection could not be made, or has ended."""

    def __init__(self, detail: str, state: State = "down", retry_after: float = 0.0) -> None:
        super().__init__(detail)
        self.state = state
        self.retry_after = retry_after


async def keep_connected(
    link: Link, connection: Callable[[], Awaitable[None]], backoff: Backoff, redact: Redactor
) -> NoReturn:
    """Run `connection` again after each outage. Any other error is a bug, and is not hidden."""
    while True:
        try:
            await connection()
        except OutageError as outage:
            link.report(outage.state, redact(str(outage)))
            await asyncio.sleep(outage.retry_after)
        await asyncio.sleep(backoff.next_delay())


def network_outage(error: OSError) -> OutageError:
    """A socket's or TLS's error in an operator's words, the same each time that it recurs."""
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message.rstrip(".")
        return OutageError(f"its certificate is not trusted: {cause}; see tls.ca", "refused")
    if isinstance(error, ssl.SSLError):
        cause = (getattr(error, "reason", None) or "no reason given").lower().replace("_", " ")
        return OutageError(f"TLS failed: {cause}", "refused")
    if isinstance(error, socket.gaierror):
        return OutageError(f"the host's name was not found: {error.strerror}")
    if isinstance(error, TimeoutError):
        return OutageError("no answer in time")
    # For a name with several addresses, such as localhost, asyncio gives only the errors' text.
    codes = [error.errno] if error.errno else list(map(int, _ERRNO.findall(str(error))))
    if errno.ECONNREFUSED in codes:
        return OutageError("nothing is listening there (connection refused)")
    return OutageError(os.strerror(codes[-1]) if codes else str(error) or "connection lost")
