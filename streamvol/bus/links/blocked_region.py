"""Telling a vendor that does not serve this machine's region from one that wants a key."""

import re

BLOCKED_REGION = "the vendor seems to block this machine's region; use one that serves it"

_JSON = re.compile(rb'\s*(\[|\{\s*["}])')
_OF_A_REGION = re.compile(rb"your (country|region)|restricted location", re.IGNORECASE)
_OF_THE_RATE = re.compile(rb"too frequent|too many requests", re.IGNORECASE)


def is_blocked_region(status: int, body: bytes, is_public: bool) -> bool:
    """Judge a refusal. A server that `is_public` asks for no key, so its 403 is not about one.

    The vendor's own refusals are JSON. A block comes from the network in front of it, as a page.
    """
    if status != 403:
        return status == 451
    is_page = not _JSON.match(body) and not _OF_THE_RATE.search(body)
    return bool(_OF_A_REGION.search(body)) or (is_public and is_page)
