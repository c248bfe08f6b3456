"""Hosts and ports, for those who dial and those who listen."""

import ipaddress
import os

from streamvol.common.errors import StreamvolError
from streamvol.common.text import printable


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return f".{host}".rstrip(".").endswith(".localhost")


def as_in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def cannot_listen(address: str, error: OSError | UnicodeError, advice: str = "") -> StreamvolError:
    number = getattr(error, "errno", None) or 0
    cause = os.strerror(number) if number > 0 else "no such host"
    return StreamvolError(
        printable(f"cannot listen on {address}: {cause}{advice and '; '}{advice}")
    )
