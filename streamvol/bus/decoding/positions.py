"""A message that replaces a book's positions. No rejection of one shows a size."""

from collections.abc import Iterator
from typing import Any

from streamvol.bus.decoding.decode import Decoded, Decoder
from streamvol.bus.decoding.parsing import parse_json
from streamvol.bus.links.link import Rejection
from streamvol.bus.settings.secrets import Redactor
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.topics import BookTopics
from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted, suggestion
from streamvol.data.holdings import BAD_POSITIONS, NewHoldings, check_book_name, checked_holdings

_KEYS = ("book", "positions", "quantities")


class PositionsDecoder(Decoder):
    """It is strict where bars are read leniently, since part of a book would be a wrong book."""

    def __init__(self, settings: SourceSettings, redact: Redactor | None = None) -> None:
        super().__init__(settings, redact)
        self._books = BookTopics(settings.topics)

    def parts(self, payload: bytes, topic: str = "") -> Iterator[Decoded]:
        book = self._books.read(topic)
        try:
            self._check_length(payload)
            message = _as_object(payload)
            book = _name_of_book(message.get("book"), book)
            _check_keys(message)
            holdings = checked_holdings(message.get("positions"), message.get("quantities"))
        except RejectedError as error:
            place = "" if book is None else f"book {quoted(book)}: "
            yield Decoded(
                [], [self.rejection(RejectedError(error.reason, place + error.detail), "")]
            )
        else:
            yield Decoded([], [], holdings=[NewHoldings(book, holdings)])

    def rejection(self, error: RejectedError, text: str) -> Rejection:
        return Rejection(BAD_POSITIONS, self._redact(error.detail), "")


def _as_object(payload: bytes) -> dict[str, Any]:
    message = parse_json(payload, _without_repeats)
    if not isinstance(message, dict):
        raise RejectedError(BAD_POSITIONS, "the message must be one JSON object")
    return message


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object. Of two lots of one symbol, a parser would keep only the last."""
    found = {}
    for key, value in pairs:
        if key in found:
            raise RejectedError(BAD_POSITIONS, f"{quoted(key)} is given twice")
        found[key] = value
    return found


def _name_of_book(given: object, in_topic: str | None) -> str:
    name = in_topic if given is None else given
    if name is None:
        raise RejectedError(BAD_POSITIONS, "the message names no book, nor does its topic")
    if not isinstance(name, str):
        raise RejectedError(BAD_POSITIONS, "book must be a name, as text")
    if in_topic not in (None, name):
        raise RejectedError(BAD_POSITIONS, f"the message on its topic is for {quoted(name)}")
    return check_book_name(name)


def _check_keys(message: dict[str, Any]) -> None:
    for key in message:
        if key not in _KEYS:
            advice = suggestion(key, _KEYS)
            raise RejectedError(BAD_POSITIONS, f"the key {quoted(key)} is not known; {advice}")
    if message.get("positions") is None and message.get("quantities") is None:
        raise RejectedError(
            BAD_POSITIONS, "the message needs positions or quantities; {} empties the book"
        )
