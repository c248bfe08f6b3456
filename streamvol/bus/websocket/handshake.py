"""The messages that a websocket feed wants first, worked out from a source's `steps`."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from streamvol.bus.settings.expressions import Expression
from streamvol.bus.settings.tables import SourceSettings, Step
from streamvol.bus.settings.templates import fill


class ExpectedReply(NamedTuple):
    matches: Expression
    key: str  # The setting that it came from.


class Exchange(NamedTuple):
    """A message to send, and the replies that must follow it, in order."""

    send: str | None
    replies: list[ExpectedReply]
    subscribes: bool


def plan_handshake(settings: SourceSettings, secrets: Mapping[str, str]) -> list[Exchange]:
    values = template_values(settings, secrets)
    plan: list[Exchange] = []
    for number, step in enumerate(settings.steps or ()):
        place = f"steps[{number}]"
        key = f"{place}.expect"
        replies = [ExpectedReply(Expression(step.expect, key), key)] if step.expect else []
        if plan and not step.send:  # It may come on the heels of the reply before it.
            plan[-1].replies.extend(replies)
            continue
        for symbols in _batches(step, settings.symbols, values, place):
            known = values | symbols | {"id": str(len(plan) + 1)}
            message = step.send and fill(step.send, known, f"{place}.send")
            plan.append(Exchange(message, list(replies), step.subscribes))
    return plan


def template_values(settings: SourceSettings, secrets: Mapping[str, str]) -> dict[str, str]:
    values = dict(secrets)
    if settings.interval:
        values["interval"] = settings.intervals.get(settings.interval, settings.interval)
    return {name: _escaped(value) for name, value in values.items()}


def _batches(
    step: Step, symbols: list[str], values: dict[str, str], place: str
) -> Iterator[dict[str, str]]:
    if not step.subscribes:
        yield {}
        return
    items = [
        fill(
            step.each or '"${symbol}"',
            values | {"symbol": _escaped(symbol), "symbol_lower": _escaped(symbol.lower())},
            f"{place}.each",
        )
        for symbol in symbols
    ]
    size = step.batch or len(items)
    for start in range(0, len(items), size):
        yield {"symbols": ",".join(items[start : start + size])}


def _escaped(text: str) -> str:
    """Text as it stands inside a JSON string."""
    return json.dumps(text)[1:-1]
