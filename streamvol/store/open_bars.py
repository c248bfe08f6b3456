"""Keeping the bars that are being built.

The parts and trades of each commit are stored with it. Each symbol's stages are stored in turn, and
the parts that no symbol needs any more are then deleted.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import BAR, Bars, compacted
from streamvol.engine.building.builder import Builder, Built, StageKey
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.store.budget import LEAST_ROUND, Unsaved
from streamvol.store.journal import Journal
from streamvol.store.notes import OPEN_BARS, PARTS, Note, NoteUpdate, OpenBars, PartsBatch

_PARTS_FOR_A_SAVE = 10  # Of each symbol. A restart takes about as many again.


class OpenBarsSave(NamedTuple):
    notes: Sequence[NoteUpdate]
    symbols: Sequence[str]
    first_batch: int  # Of the parts that are still needed.
    dropped: Collection[StageKey]


class OpenBarsLog:
    def __init__(self, engine: Engine, is_kept: bool) -> None:
        self._engine, self._builder, self._is_kept = engine, engine.builder, is_kept
        self._unsaved = Unsaved[str]()  # Symbols, by the number of their first unsaved batch.
        self._changed = defaultdict[str, set[StageKey]](set)
        self._obsolete: list[StageKey] = []  # The next save deletes their notes.
        self._first_batch = self._seen_batches = self._batches = 0

    @property
    def is_due(self) -> bool:
        return self._unsaved.is_due

    def restore(self, journal: Journal, now: int) -> None:
        """Bring the builder to where it was. An open bar begun under other hours is dropped."""
        builder, saved_until = self._builder, defaultdict[str, int](int)
        for _, (key, hours, saved, until) in journal.notes(OPEN_BARS):
            saved_until[key.symbol] = max(saved_until[key.symbol], until)
            if hours == self._engine.options.hours_of(key.symbol) and builder.has_stage(key):
                builder.stage(key).load(saved)
            else:
                self._obsolete.append(key)
        numbers = []
        for ending, batch in journal.notes(PARTS):
            numbers.append(number := int(ending))
            bars = Bars(batch.keys, np.frombuffer(batch.rows, BAR))
            new = bars.of_series({key for key in bars.keys if saved_until[key.symbol] <= number})
            builder.take(new, Policy.HISTORY if batch.is_history else Policy.LIVE)
            builder.close_stages([k for k in batch.closed if saved_until[k.symbol] <= number], [])
            self._unsaved.budget += len(bars)
        self._batches = max([0, *saved_until.values(), *(number + 1 for number in numbers)])
        self._first_batch = self._seen_batches = min(numbers, default=self._batches)
        builder.renew_timers(now)

    def notes_for(self, built: Built | None, policy: Policy) -> list[NoteUpdate]:
        """Give what a commit must store of the builder's work on its batch."""
        if not (self._is_kept and built and (len(built.parts) or built.closed)):
            return []
        keys, rows = compacted(built.parts.keys, built.parts.rows)
        rules = self._engine.revise_bars, policy == Policy.HISTORY
        self._batches += 1
        self._unsaved.budget += max(len(rows), 1)
        batch = PartsBatch(keys, rows.tobytes(), *rules, built.closed)
        return [_parts_note(self._batches - 1).set(batch)]

    def stages_unfit_for(self, options: Options) -> list[StageKey]:
        wanted, before = Builder(options), self._engine.options
        return [
            key
            for key in self._builder.stages
            if not wanted.has_stage(key)
            or options.hours_of(key.symbol) != before.hours_of(key.symbol)
        ]

    def to_save(self, everything: bool, dropped: Collection[StageKey] = ()) -> OpenBarsSave:
        """Give the stages whose turn has come. Write the notes, and then call `mark_saved`.

        Stages can only be `dropped` with `everything`, or parts would bring them back.
        """
        builder = self._builder
        for key in builder.changed if self._is_kept else ():
            self._changed[key.symbol].add(key)
            self._unsaved.add([key.symbol], self._seen_batches)
        builder.changed.clear()
        self._seen_batches = self._batches
        notes = [_open_note(key).set(None) for key in self._obsolete]
        cost = max(_PARTS_FOR_A_SAVE, LEAST_ROUND / max(len(builder.stages), 1))
        symbols = []
        for symbol in self._unsaved.in_turn(everything):
            symbols.append(symbol)
            self._unsaved.budget -= cost
            hours = self._engine.options.hours_of(symbol)
            for key in self._changed[symbol]:
                stage = OpenBars(key, hours, builder.stages[key].save(), self._batches)
                notes.append(_open_note(key).set(stage))
        needed = self._unsaved.oldest(self._batches, without=set(symbols))
        notes += [_parts_note(number).set(None) for number in range(self._first_batch, needed)]
        notes += [_open_note(key).set(None) for key in dropped]
        return OpenBarsSave(notes, symbols, needed, dropped)

    def mark_saved(self, save: OpenBarsSave) -> None:
        self._unsaved.saved(save.symbols)
        for symbol in save.symbols:
            del self._changed[symbol]
        for key in save.dropped:
            self._builder.drop(key)
        self._obsolete, self._first_batch = [], save.first_batch


def _parts_note(batch: int) -> Note[PartsBatch]:
    return PARTS.of(f"{batch:012d}")


def _open_note(key: StageKey) -> Note[OpenBars]:
    return OPEN_BARS.of(f"{key.part} {key.target} {key.symbol}")
