"""Results as the bytes that are published."""

import re
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from operator import itemgetter

import msgspec
import numpy as np

from streamvol.bus.links.link import Outgoing
from streamvol.data.bars import SeriesKey, to_datetime
from streamvol.data.layout import ResultLayout
from streamvol.data.results import (
    REMOVED,
    RESULT,
    WARMING,
    Results,
    backtest_of,
    breach_of,
    flag_names,
)

_encode = msgspec.json.Encoder().encode

_ROWS_AT_ONCE = 256  # So that a restart never holds every series' numbers as Python objects.
# What a message has besides its row of values, in the order in which `outgoing` adds them.
_OF_THE_BAR = (
    *("close", "change", "surprise", "symbol", "interval", "time", "seq", "revision"),
    *("status", "flags", "breach", "end", "backtest"),
)
_NOT_IN_LEGACY = {"change", "surprise", "breach", "end", "backtest"}


def outgoing(results: Results) -> list[Outgoing]:
    """The JSON of `results.messages()`, without building their dozen objects each.

    That of a series which was removed is empty.
    """
    template, in_order = _template(results.layout)
    keys, encoded, new = results.keys, [], tuple.__new__  # Three times as fast as calling Outgoing.
    for start in range(0, len(results), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        for row, values in zip(
            results.rows[some].tolist(), results.values[some].tolist(), strict=True
        ):
            series, time, close, _, _, _, _, seq, revision, _, _, flags = row[:12]
            end, change, surprise, tests, breaches = row[12:]
            if flags & REMOVED:
                encoded.append(Outgoing(keys[series], time, revision, b""))
                continue
            if flags & WARMING:
                values = [None] * len(values)
            values += close, change, surprise
            key = keys[series]
            fields = _encode(values)[1:-1].split(b",")
            fields += _encode(key[0]), _encode(key[1]), _time(time), b"%d" % seq, b"%d" % revision
            fields += _status_flags_and_breach(flags)
            fields += _time(end), _backtest(tests, breaches)
            encoded.append(new(Outgoing, (key, time, revision, template % in_order(fields))))
    return encoded


def json_array(payloads: Iterable[bytes]) -> bytes:
    return b"[%b]" % b",".join(payloads)


@cache
def _template(layout: ResultLayout) -> tuple[bytes, Callable[[list[bytes]], tuple[bytes, ...]]]:
    """A message with a blank for each field, and what puts the fields in the blanks' order.

    It is made from a real message, so that `Result` alone defines the format.
    """
    width = len(layout.columns)
    blanks = [msgspec.Raw(b"<%d>" % place) for place in range(width + len(_OF_THE_BAR))]
    values = np.fromiter(blanks, object, width).reshape(1, width)
    (message,) = Results([SeriesKey("", "")], layout, np.zeros(1, RESULT), values).messages()
    of_the_bar = dict(zip(_OF_THE_BAR, blanks[width:], strict=True))
    if layout.is_legacy:
        of_the_bar = {name: of_the_bar[name] for name in of_the_bar.keys() - _NOT_IN_LEGACY}
    pieces = re.split(rb"<(\d+)>", _encode(msgspec.structs.replace(message, **of_the_bar)))
    return b"%b".join(pieces[::2]), itemgetter(*map(int, pieces[1::2]))


@lru_cache(maxsize=256)  # The series of a market share their times.
def _time(time: int) -> bytes:
    return _encode(to_datetime(time))


@lru_cache(maxsize=4096)
def _backtest(tests: int, breaches: int) -> bytes:
    return _encode(backtest_of(tests, breaches))


@cache
def _status_flags_and_breach(flags: int) -> tuple[bytes, ...]:
    status = "warming" if flags & WARMING else "ok"
    return tuple(map(_encode, (status, flag_names(flags), breach_of(flags))))
