"""Carrying out a `series` command, beside whatever else the writer is given."""

import asyncio
from collections.abc import Iterable

from streamvol.common.errors import InputError
from streamvol.common.text import counted, quoted, suggestion
from streamvol.data.bars import Bars, SeriesKey
from streamvol.service.admin.protocol import Answer, Remove, Request
from streamvol.service.flow.commands import RemoveSeries
from streamvol.service.flow.writer import Writer
from streamvol.service.history.imports import import_bars
from streamvol.service.history.merger import Merger
from streamvol.store.store import Store


class SeriesChanges:
    def __init__(self, writer: Writer, merger: Merger) -> None:
        self._writer, self._merger = writer, merger

    async def make(self, request: Request, batches: Iterable[Bars]) -> Answer:
        if not isinstance(request, Remove):
            done, left_out = await import_bars(self._writer, self._merger, batches, request.replace)
            return Answer([done], left_out)
        async with self._merger.background:
            known = await self._writer.call(Store.series)
            keys = await asyncio.to_thread(_chosen, known, set(request.symbols), request.interval)
            removed = await self._writer.commit(RemoveSeries(keys))
        return Answer(
            [f"removed {' '.join(k)}, of {counted(n, 'bar')}" for k, n in removed.items()]
        )


def _chosen(known: set[SeriesKey], symbols: set[str], interval: str | None) -> list[SeriesKey]:
    of_symbols = sorted(key for key in known if key.symbol in symbols)
    for symbol in sorted(symbols - {key.symbol for key in of_symbols}):
        others = {key.symbol for key in known}
        hint = suggestion(symbol, others) if others else "there are none at all"
        raise InputError(f"no series has the symbol {quoted(symbol)}; {hint}")
    chosen = [key for key in of_symbols if interval in (None, key.interval)]
    for symbol in sorted(symbols - {key.symbol for key in chosen}):
        intervals = ", ".join(key.interval for key in of_symbols if key.symbol == symbol)
        raise InputError(f"{quoted(symbol)} has no series of {interval}, only of {intervals}")
    return chosen
