"""Keeping the bars that are being built, and the parts that they and all before were built from.

The live parts and trades of each commit are stored with it. Each symbol's stages are stored in
turn, and the batches that no symbol needs any more are then deleted.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from streamvol.data.bars import BAR, Bars, SeriesKey, compacted, stored_bars
from streamvol.engine.building.builder import Builder, Built, StageKey
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.store.budget import LEAST_ROUND, Unsaved
from streamvol.store.journal import Journal
from streamvol.store.notes import OPEN_BARS, PARTS, Note, NoteUpdate, OpenBars, PartsBatch
from streamvol.store.parts import PartsArchive

_PARTS_FOR_A_SAVE = 10  # Of each symbol. A restart takes about as many again.


class OpenBarsSave(NamedTuple):
    notes: Sequence[NoteUpdate]
    symbols: Sequence[str]
    first_batch: int  # Of those that are still needed.
    dropped: Collection[StageKey]


class OpenBarsLog:
    def __init__(self, builder: Builder, parts: PartsArchive) -> None:
        self._builder, self.parts, self._is_kept = builder, parts, bool(parts.files)
        self._unsaved = Unsaved[str]()  # Symbols, by the number of their first unsaved batch.
        self._changed = defaultdict[str, set[StageKey]](set)
        self._obsolete: list[StageKey] = []  # The next save deletes their notes.
        self._first_batch = self._seen_batches = self._batches = 0

    def is_due(self, roll_seconds: float) -> bool:
        return self._unsaved.is_due or self.parts.is_due(roll_seconds)

    def restore(self, journal: Journal, options: Options) -> None:
        """Bring the builder to where it was, under the options that it had then."""
        builder, saved_until = self._builder, defaultdict[str, int](int)
        batches, revise_bars = list(journal.notes(PARTS)), builder.revise_bars
        builder.use(options)
        builder.revise_bars = max([revise_bars, *(batch.revise_bars for _, batch in batches)])
        for _, (key, hours, saved, until) in journal.notes(OPEN_BARS):
            saved_until[key.symbol] = max(saved_until[key.symbol], until)
            # Release 0.2 could leave a stage behind when the settings changed.
            if hours == options.hours_of(key.symbol) and builder.has_stage(key):
                builder.stage(key).load(saved)
            else:
                self._obsolete.append(key)
        numbers = [int(ending) for ending, _ in batches]
        for number, (_, batch) in zip(numbers, batches, strict=True):
            bars = Bars(batch.keys, stored_bars(batch.rows, batch.row_size))
            new = bars.of_series({key for key in bars.keys if saved_until[key.symbol] <= number})
            builder.take(new, Policy.HISTORY if batch.is_history else Policy.LIVE)
            builder.close_stages([k for k in batch.closed if saved_until[k.symbol] <= number])
            self._unsaved.budget += len(bars)
        builder.revise_bars = revise_bars
        self._batches = max([0, *saved_until.values(), *(number + 1 for number in numbers)])
        self._first_batch = self._seen_batches = min(numbers, default=self._batches)

    def notes_for(self, given: Bars, built: Built | None, policy: Policy) -> list[NoteUpdate]:
        """Give what a commit must store of the builder's work on its batch."""
        notes = self.parts.add(built.kept) if built else []
        if not (built and self._is_kept):
            return notes
        if policy.is_history:  # Taking it again would need the parts that were recalled for it.
            self._look_at_stages()
            for symbol in {key.symbol for key in given.keys} & self._changed.keys():
                notes += self._stages_of(symbol)
        elif len(built.parts) or built.closed:
            keys, rows = compacted(built.parts.keys, built.parts.rows)
            depth, closed = self._builder.revise_bars, built.closed
            batch = PartsBatch(keys, rows.tobytes(), depth, False, closed, BAR.itemsize)
            notes.append(_parts_note(self._batches).set(batch))
            self._batches += 1
            self._unsaved.budget += max(len(rows), 1)
        return notes

    def to_save(self, everything: bool, dropped: Collection[StageKey] = ()) -> OpenBarsSave:
        """Give the stages whose turn has come. Write the notes, and then call `mark_saved`.

        Stages can only be `dropped` with `everything`, or parts would bring them back.
        """
        stages = self._builder.stages
        self._look_at_stages()
        if dropped:
            kept = {SeriesKey(key.symbol, key.part) for key in stages.keys() - set(dropped)}
            self.parts.drop({SeriesKey(key.symbol, key.part) for key in dropped} - kept)
        notes = [*self.parts.to_save(), *(_open_note(key).set(None) for key in self._obsolete)]
        cost, symbols = max(_PARTS_FOR_A_SAVE, LEAST_ROUND / max(len(stages), 1)), []
        for symbol in self._unsaved.in_turn(everything):
            symbols.append(symbol)
            self._unsaved.budget -= cost
            notes += self._stages_of(symbol)
        needed = self._unsaved.oldest(self._batches, without=set(symbols))
        notes += [_parts_note(number).set(None) for number in range(self._first_batch, needed)]
        notes += [_open_note(key).set(None) for key in dropped]
        return OpenBarsSave(notes, symbols, needed, dropped)

    def mark_saved(self, save: OpenBarsSave) -> None:
        self.parts.mark_saved()
        self._unsaved.saved(save.symbols)
        for symbol in save.symbols:
            del self._changed[symbol]
        for key in save.dropped:
            self._builder.drop(key)
        self._obsolete, self._first_batch = [], save.first_batch

    def _look_at_stages(self) -> None:
        """Note which have changed since the last look, so that no live bar has to."""
        for key in self._builder.changed if self._is_kept else ():
            self._changed[key.symbol].add(key)
            self._unsaved.add([key.symbol], self._seen_batches)
        self._builder.changed.clear()
        self._seen_batches = self._batches

    def _stages_of(self, symbol: str) -> list[NoteUpdate]:
        hours, stages = self._builder.options.hours_of(symbol), self._builder.stages
        self._obsolete = [key for key in self._obsolete if key not in self._changed[symbol]]
        return [
            _open_note(key).set(OpenBars(key, hours, stages[key].save(), self._batches))
            for key in self._changed[symbol]
        ]


def _parts_note(batch: int) -> Note[PartsBatch]:
    return PARTS.of(f"{batch:012d}")


def _open_note(key: StageKey) -> Note[OpenBars]:
    return OPEN_BARS.of(f"{key.part} {key.target} {key.symbol}")
