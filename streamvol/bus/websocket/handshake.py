"""The messages that a websocket feed wants first, worked out from a source's `steps`."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from streamvol.bus.settings.expressions import Expression
from streamvol.bus.settings.tables import SourceSettings, Step
from streamvol.bus.settings.templates import fill


class ExpectedReply(NamedTuple):
    matches: Expression
    key: str  # The setting that it came from.


class Exchange(NamedTuple):
    """A message to send, and the replies that must follow it, in order."""

    step: int  # Its place in `steps`.
    symbols: tuple[str, ...]  # Those that it subscribes to.
    replies: tuple[ExpectedReply, ...]

    def halves(self) -> list[Exchange]:
        middle = len(self.symbols) // 2
        parts = self.symbols[:middle], self.symbols[middle:]
        return [self._replace(symbols=part) for part in parts]


class Handshake:
    """A connection's exchanges and ping. It learns of symbols that the feed hangs up on."""

    def __init__(self, settings: SourceSettings, secrets: Mapping[str, str]) -> None:
        self._steps, self._values = settings.steps or [], _template_values(settings, secrets)
        self.exchanges: list[Exchange] = []
        plan = self.exchanges
        for number, step in enumerate(self._steps):
            key = f"steps[{number}].expect"
            replies = (ExpectedReply(Expression(step.expect, key), key),) if step.expect else ()
            if plan and not step.send:  # It may come on the heels of the reply before it.
                plan[-1] = plan[-1]._replace(replies=plan[-1].replies + replies)
                continue
            plan += [Exchange(number, batch, replies) for batch in _batches(step, settings.symbols)]
            self.message(plan[-1], 1)  # So that a wrong placeholder is found at the start.
        self.ping = settings.ping and fill(settings.ping, self._values, "ping")

    def message(self, exchange: Exchange, number: int) -> str | None:
        """The text to send as a connection's exchange of this number."""
        step, place = self._steps[exchange.step], f"steps[{exchange.step}]"
        known = self._values | {"id": str(number)}
        if step.subscribes:
            known["symbols"] = ",".join(
                fill(
                    step.each or '"${symbol}"',
                    self._values | {"symbol": _escaped(s), "symbol_lower": _escaped(s.lower())},
                    f"{place}.each",
                )
                for s in exchange.symbols
            )
        return step.send and fill(step.send, known, f"{place}.send")

    def avoid(self, exchange: Exchange, others_work: bool) -> bool:
        """Rearrange a subscription that cost the connection. True if its symbol is left out.

        Several symbols are asked for in halves. One goes last, until others have been seen to work.
        """
        plan = self.exchanges
        place = plan.index(exchange)
        del plan[place]
        if len(exchange.symbols) > 1:
            plan[place:place] = exchange.halves()
            return False
        if not others_work:
            plan.insert(sum(each.step <= exchange.step for each in plan), exchange)
        return others_work


def _template_values(settings: SourceSettings, secrets: Mapping[str, str]) -> dict[str, str]:
    values = dict(secrets)
    if settings.interval:
        values["interval"] = settings.intervals.get(settings.interval, settings.interval)
    return {name: _escaped(value) for name, value in values.items()}


def _batches(step: Step, symbols: list[str]) -> list[tuple[str, ...]]:
    if not step.subscribes:
        return [()]
    size = step.batch or len(symbols)
    return [tuple(symbols[start : start + size]) for start in range(0, len(symbols), size)]


def _escaped(text: str) -> str:
    """Text as it stands inside a JSON string."""
    return json.dumps(text)[1:-1]
