"""Requests and replies, as the routes see them."""

from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qs, unquote

import msgspec

JSON = "application/json"

_ALWAYS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
}


class Query:
    """The part of an address after the question mark."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._values = parse_qs(text)

    def get(self, name: str) -> str | None:
        return self._values.get(name, [None])[-1]

    def every(self, name: str) -> list[str]:
        return self._values.get(name, [])

    def symbols(self) -> frozenset[str] | None:
        return self.names("symbols")

    def names(self, field: str) -> frozenset[str] | None:
        """Give those in `field=A,B`, or None for all. A comma in a name is written %2C."""
        pairs = (pair.partition("=") for pair in self._text.split("&"))
        lists = [text for name, _, text in pairs if name == field and text]
        # Clients differ on whether they encode commas and spaces, so each reading is allowed.
        readings = [unquote(part) for text in lists for part in text.split(",")]
        readings += self.every(field)
        readings += [part for text in self.every(field) for part in text.split(",")]
        return frozenset(name.strip() for name in readings) or None


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = {}

    def all_headers(self) -> dict[str, str]:
        return {**_ALWAYS, "Content-Type": self.content_type, **self.headers}


class Route(NamedTuple):
    answer: Callable[[Query], Awaitable[Reply]]
    public: bool = False  # Served without the token. It must show no data.


def text_reply(text: str, status: HTTPStatus = HTTPStatus.OK, **headers: str) -> Reply:
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return Reply(f"{text}\n".encode(), status=status, headers=named)


def json_reply(value: object, status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(msgspec.json.encode(value), JSON, status)
