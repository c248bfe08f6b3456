"""What became of a backfill's bars, and how to say it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.backfill_latest import first_shown
from streamvol.common.errors import InputError
from streamvol.common.text import counted
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.message import Result
from streamvol.data.near_zero import near_zero_warning, symbols_near_zero
from streamvol.data.results import Results
from streamvol.data.splits import ignored_splits
from streamvol.data.verdicts import Verdict, refusals
from streamvol.engine.building.builder import Built
from streamvol.engine.building.odd_days import OddDays
from streamvol.engine.options.options import Options

_EXAMPLES = 3


@dataclass
class BackfillTotals:
    accepted: int = 0
    series: int = 0
    refused: Counter[str] = field(default_factory=Counter)  # By reason.
    examples: dict[str, list[str]] = field(default_factory=dict)  # The first few of each reason.
    overlooked: list[SeriesKey] = field(default_factory=list)  # Missing from the --params file.
    # Times that several files have, and those with different closes, if no summary has told them.
    overlaps: int = 0
    conflicts: int = 0
    left_out: int = 0  # For being outside the regular hours.
    ignored_splits: int = 0
    first_ignored_split: str = ""
    near_zero: set[str] = field(default_factory=set)
    odd_days: OddDays = field(default_factory=OddDays)
    latest: list[Result] = field(default_factory=list)  # Of the first few series, by name.

    def count(self, bars: Bars, verdicts: NDArray[np.int8], built: Built | None) -> None:
        """Count the rows of a batch that were refused or left out."""
        self._count_refused(bars, verdicts)
        if built:
            self.left_out += built.left_out
            self.odd_days.add(built.odd_days)
            self._count_refused(built.bars, built.bar_verdicts)

    def count_results(self, results: Results) -> None:
        self.accepted += len(results)
        self.near_zero |= symbols_near_zero(results)
        for key, _, why in ignored_splits(results):
            self.ignored_splits += 1
            self.first_ignored_split = self.first_ignored_split or f"{' '.join(key)}: {why}"

    def _count_refused(self, bars: Bars, verdicts: NDArray[np.int8]) -> None:
        counts = np.bincount(verdicts, minlength=1) if verdicts.any() else np.zeros(0)
        for verdict in map(Verdict, np.flatnonzero(counts).tolist()):
            if verdict != Verdict.ACCEPTED:
                first = np.flatnonzero(verdicts == verdict)[:_EXAMPLES]
                details = [refusal.detail for refusal in refusals(bars[first], verdicts[first])]
                self._refuse(verdict.name.lower(), int(counts[verdict]), details)

    def close(self, keys: Sequence[SeriesKey], options: Options) -> None:
        self.series = len(keys)
        self.overlooked = [key for key in keys if options.of(key.symbol).params.overlooks(key)]

    def add(self, other: BackfillTotals) -> None:
        """Take in the totals of other series."""
        self.accepted += other.accepted
        self.series += other.series
        self.overlooked += other.overlooked
        self.overlaps += other.overlaps
        self.conflicts += other.conflicts
        self.left_out += other.left_out
        self.ignored_splits += other.ignored_splits
        self.first_ignored_split = self.first_ignored_split or other.first_ignored_split
        self.near_zero |= other.near_zero
        self.odd_days.merge(other.odd_days)
        self.latest = first_shown([*self.latest, *other.latest])
        for reason, count in other.refused.items():
            self._refuse(reason, count, other.examples[reason])

    def check_not_empty(self) -> None:
        if not self.accepted:
            causes = [details[0] for details in self.examples.values()] + self.odd_days.warnings()
            why = f": {causes[0]}" if causes else ""
            raise InputError(f"no bar could be used, so nothing was written{why}")

    def warnings(self) -> Iterator[str]:
        if self.overlaps:
            yield (
                f"{counted(self.overlaps, 'overlapping time')} counted once "
                f"({self.conflicts:,} with a conflicting close: the later file's is kept)"
            )
        if self.left_out:
            yield f"left out {counted(self.left_out, 'row')} outside the regular hours"
        if self.ignored_splits:
            yield f"ignored {counted(self.ignored_splits, 'split')}; {self.first_ignored_split}"
        yield from self.odd_days.warnings()
        for reason, count in self.refused.most_common():
            yield f"refused {counted(count, 'bar')} ({reason}):"
            yield from (f"  {detail}" for detail in self.examples[reason])
            if count > _EXAMPLES:
                yield f"  and {count - _EXAMPLES:,} more"
        if self.near_zero:
            yield near_zero_warning(self.near_zero)
        if self.overlooked:
            names = [" ".join(key) for key in sorted(self.overlooked)[:_EXAMPLES]]
            more = ", ..." if len(self.overlooked) > _EXAMPLES else ""
            yield (
                f"the --params file leaves out {len(self.overlooked):,} series, estimated as with "
                f"--params auto: {', '.join(names)}{more}"
            )

    def _refuse(self, reason: str, count: int, details: list[str]) -> None:
        self.refused[reason] += count
        self.examples[reason] = (self.examples.get(reason, []) + details)[:_EXAMPLES]
