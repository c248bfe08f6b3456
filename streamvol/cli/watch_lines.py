"""`watch` for a pipe: one line for each result."""

import asyncio
import fcntl
import json
import os
import re
import stat
import sys
from collections.abc import Mapping
from datetime import datetime

import msgspec

from streamvol.client.inbox import Removed
from streamvol.client.repeats import Repeats
from streamvol.data.book_message import BookResult
from streamvol.data.message import Result, level_column

_BARE = re.compile(r"[\w^][\w.:/^=&+-]*")


class Lines:
    def __init__(self, name: str, as_json: bool) -> None:
        self._name, self._format = name, json_line if as_json else plain_line
        self._repeats = Repeats()
        self._written = asyncio.Event()
        self._was_subscribed = False

    def show(self, result: Result | BookResult) -> None:
        if self._repeats.is_news(result):
            print(self._format(result))
            self._written.set()

    def forget(self, key: Removed) -> None:
        self._repeats.forget(key)

    def report(self, trouble: str) -> None:
        """Trouble before the first subscription is left for the error that may follow."""
        if self._was_subscribed:
            news = f"{trouble} (trying again)" if trouble else "subscribed again"
            print(f"{self._name}: {news}", file=sys.stderr)
        self._was_subscribed |= not trouble

    async def run(self) -> None:
        """Flush after each burst. End as soon as `head` does, though the next bar be a day off."""
        loop, output = asyncio.get_running_loop(), sys.stdout.fileno()
        reader_left = asyncio.Event()

        def on_pipe_error() -> None:
            loop.remove_reader(output)
            reader_left.set()
            self._written.set()

        if _is_write_only_pipe(output):
            loop.add_reader(output, on_pipe_error)
        while not reader_left.is_set():
            await self._written.wait()
            self._written.clear()
            sys.stdout.flush()


def plain_line(result: Result | BookResult) -> str:
    """Give the time, the name and the interval, then `name=value` as in a file's columns."""
    words = _of_book(result) if isinstance(result, BookResult) else _of_series(result)
    if result.revision:
        words.append(f"revision={result.revision}")
    if result.flags:
        words.append("flags=" + ",".join(map(_word, result.flags)))
    return " ".join(words)


def _of_series(result: Result) -> list[str]:
    numbers = {"filter_sigma_annual": result.filter.sigma_annual}
    numbers |= {"filter_sigma": result.filter.sigma, "sigma_hat": result.sigma_hat}
    for risk in result.filter.forecasts[:1]:
        numbers[f"filter_value_at_risk_h{risk.h}"] = risk.value_at_risk
        for one in risk.risk:
            name = level_column("filter_value_at_risk", risk.h, one.side, one.level)
            numbers[name] = one.value_at_risk
    words = [
        _time(result.time),
        _word(result.symbol),
        _word(result.interval),
        f"close={result.close!r}",
        f"status={result.status}",
        *_named(numbers, ".6g"),
    ]
    if result.changes != "log":
        words.append(f"changes={result.changes}")
    return words


def _of_book(result: BookResult) -> list[str]:
    numbers = {
        "value_at_risk_h1": result.next_bar.value_at_risk,
        "expected_shortfall_h1": result.next_bar.expected_shortfall,
        **{name: result[name] for name in ("limit", "gross", "net", "pnl")},
    }
    words = [
        _time(result.time),
        _word(result.book or ""),
        _word(result.interval),
        f"status={result.status}",
        *_named(numbers, ".12g"),  # With no separator for a program to take out.
    ]
    if result.missing:
        words.append("missing=" + ",".join(map(_word, result.missing)))
    return words


def _time(time: datetime | None) -> str:
    return time.isoformat().replace("+00:00", "Z") if time else "-"


def _named(numbers: Mapping[str, float | None], form: str) -> list[str]:
    return [f"{name}={value:{form}}" for name, value in numbers.items() if value is not None]


def json_line(result: Result | BookResult) -> str:
    line = msgspec.json.encode(result).decode()
    return line if line.isascii() and line.isprintable() else json.dumps(result.to_dict())


def _word(text: str) -> str:
    """Quoted as JSON if it could pass for two words, or drive a terminal."""
    return text if _BARE.fullmatch(text) else json.dumps(text, ensure_ascii=not text.isprintable())


def _is_write_only_pipe(descriptor: int) -> bool:
    """Such a pipe never has anything to read, so it is "readable" only once it is broken."""
    access = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
    return stat.S_ISFIFO(os.fstat(descriptor).st_mode) and access == os.O_WRONLY
