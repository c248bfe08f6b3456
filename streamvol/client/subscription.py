"""`streamvol.subscribe`."""

import weakref
from collections.abc import Iterable
from functools import partial
from typing import Self, TypedDict, Unpack, overload

from streamvol.client.receiver import ResultReceiver, log
from streamvol.client.repeats import Repeats
from streamvol.client.target import File, Target, find_target, tls_files
from streamvol.data.book_message import BookResult
from streamvol.data.message import Result


class Subscription[R: (Result, BookResult)]:
    """An async iterator of results. A timeout around `anext` loses none, and does not end it."""

    def __init__(self, target: Target, kind: type[R]) -> None:
        self._repeats = Repeats()
        report = partial(_log_state, target.name)
        self._receiver: ResultReceiver[R] = ResultReceiver(
            target, kind, report, self._repeats.forget
        )
        # So that breaking out of a bare `async for` closes the connection.
        weakref.finalize(self, self._receiver.abandon)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> R:
        while result := await self._receiver.next():
            if self._repeats.is_news(result):
                return result
        raise StopAsyncIteration

    async def aclose(self) -> None:
        """Close the connection, and end the iteration."""
        await self._receiver.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class _Access(TypedDict, total=False):
    token: str | None
    username: str | None
    password: str | None
    ca: File | None
    certificate: File | None
    key: File | None


@overload
def subscribe(
    url: str,
    symbols: str | Iterable[str] | None = None,
    *,
    books: None = None,
    **access: Unpack[_Access],
) -> Subscription[Result]: ...
@overload
def subscribe(
    url: str, *, books: str | Iterable[str], **access: Unpack[_Access]
) -> Subscription[BookResult]: ...
def subscribe(
    url: str,
    symbols: str | Iterable[str] | None = None,
    *,
    books: str | Iterable[str] | None = None,
    token: str | None = None,
    username: str | None = None,
    password: str | None = None,
    ca: File | None = None,
    certificate: File | None = None,
    key: File | None = None,
) -> Subscription[Result] | Subscription[BookResult]:
    """The latest result of each series, then every new one, as an async iterator.

    With `books`, it gives a `BookResult` for each change of those books, and nothing of any series.

    `url` is a daemon's address (http, https, ws, wss) or a broker's (mqtt, mqtts, nats). A daemon
    may need its `token`, and a broker a `username` and `password`. `ca`, `certificate` and `key`
    are PEM files, for a private authority and a client certificate.

    It reconnects for ever, logging to `streamvol.client`. Each series only moves forward: repeats
    are dropped, and corrections arrive with a higher `revision`. Wrong arguments raise `InputError`
    at once. A refusal that waiting cannot heal raises `StreamvolError` from the iteration.

    Example, which follows only the `symbols` named:
        >>> import streamvol
        >>> async def follow(url):
        ...     async for result in streamvol.subscribe(url, symbols=["ACME"]):
        ...         print(result.time, result.filter.sigma_annual)
    """
    tls = tls_files(ca, certificate, key)
    target = find_target(url, symbols, token, username, password, tls, books)
    return Subscription(target, BookResult) if target.books else Subscription(target, Result)


def _log_state(name: str, trouble: str) -> None:
    if trouble:
        log.warning("%s: %s (trying again)", name, trouble)
    else:
        log.info("%s: subscribed", name)
