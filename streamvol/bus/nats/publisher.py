"""Storing many messages at once. nats-py's own calls cost a future and a timer for each."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import msgspec
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError, NoStreamResponseError

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import REQUEST_TIMEOUT

Message = tuple[str, bytes, dict[str, str] | None]  # A subject, a payload and headers.

_WIDEST_WAVE = 1000


class ServerError(msgspec.Struct, gc=False):
    code: int = 0
    err_code: int = 0
    description: str = ""

    def error(self) -> APIError:
        return APIError(self.code, self.description, self.err_code)


class Receipt(msgspec.Struct, gc=False):
    seq: int = 0
    error: ServerError | None = None


_decode = msgspec.json.Decoder(Receipt).decode


def waves[T](messages: Iterable[tuple[str, T]]) -> Iterator[list[tuple[str, T]]]:
    """Groups to send one after another, with no subject twice in a group.

    JetStream can refuse a message and store the next, which would leave a hole in a series.
    """
    rounds: list[list[tuple[str, T]]] = []
    seen: dict[str, int] = {}
    for message in messages:
        if (turn := seen.get(message[0], 0)) == len(rounds):
            rounds.append([])
        rounds[turn].append(message)
        seen[message[0]] = turn + 1
    for each in rounds:
        yield from (each[at : at + _WIDEST_WAVE] for at in range(0, len(each), _WIDEST_WAVE))


class StreamPublisher:
    """For one caller at a time, and of no further use after an error."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._inbox = client.new_inbox()
        self._sent = 0
        self._answers: dict[str, bytes | None] = {}
        self._awaited = 0
        self._answered = asyncio.Event()

    async def start(self) -> Self:
        await self._client.subscribe(f"{self._inbox}.*", cb=self._receive)
        return self

    async def send(self, wave: Sequence[Message]) -> list[Receipt]:
        """JetStream's answer to each message."""
        if not wave:
            return []
        replies = [f"{self._inbox}.{self._sent + place}" for place in range(len(wave))]
        self._sent += len(wave)
        self._answers, self._awaited = dict.fromkeys(replies), len(wave)
        self._answered.clear()
        for (subject, payload, headers), reply in zip(wave, replies, strict=True):
            await self._client.publish(subject, payload, reply, headers)
        async with asyncio.timeout(REQUEST_TIMEOUT):
            await self._answered.wait()
        return [_receipt(answer) for answer in self._answers.values()]

    async def _receive(self, answer: Msg) -> None:
        if self._answers.get(answer.subject, b"") is None:
            self._answers[answer.subject] = answer.data
            self._awaited -= 1
            if not self._awaited:
                self._answered.set()


def _receipt(answer: bytes | None) -> Receipt:
    if not answer:  # The server's way to say that nothing listens on the subject.
        raise NoStreamResponseError
    try:
        receipt = _decode(answer)
    except msgspec.DecodeError, ValueError, RecursionError:
        receipt = Receipt()
    if not receipt.seq and not receipt.error:
        raise OutageError("something other than JetStream answers on our subjects", "refused")
    return receipt
