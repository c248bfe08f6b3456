"""What the writer can be asked to do, besides taking live bars, which is in `pipeline`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.verdicts import refused_for_sign
from streamvol.engine.building.builder import Built
from streamvol.engine.engine import Outcome
from streamvol.engine.policy import Policy
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.writer import Computed
from streamvol.store.changes import Adoption, NewResults, Removal
from streamvol.store.journal import Kind
from streamvol.store.notes import NoteUpdate
from streamvol.store.recompute import Recomputation
from streamvol.store.store import Store


class TakeHistory(NamedTuple):
    """Take what needs no recomputation. `announce` publishes each changed series' latest."""

    bars: Bars
    announce: bool

    def compute(self, store: Store) -> Computed[Outcome]:
        outcome, change = store.take(self.bars, Policy.HISTORY, now())
        change = _announced(change, outcome) if self.announce else change
        return Computed(outcome, change, below_zero=refused_for_sign(self.bars, outcome.verdicts))


class BuildReplacements(NamedTuple):
    """Let parts win over those held. The bars that they make are left for `Replace`."""

    bars: Bars

    def compute(self, store: Store) -> Computed[Built | None]:
        return Computed(*store.build(self.bars, Policy.REPLACE, now()))


class Replace(NamedTuple):
    """Let bars that need no building win over those held, where that needs no recomputation."""

    bars: Bars

    def compute(self, store: Store) -> Computed[Outcome]:
        outcome, change = store.estimate(self.bars, Policy.REPLACE)
        return Computed(outcome, _announced(change, outcome))


class Announce(NamedTuple):
    """Publish the latest result of these series. The outcome is how many have one."""

    keys: Collection[SeriesKey]
    notes: Sequence[NoteUpdate]

    def compute(self, store: Store) -> Computed[int]:
        latest = store.latest().of_series(self.keys)
        return Computed(len(latest), NewResults([(Kind.ANNOUNCEMENT, latest)], self.notes))


class SaveNotes(NamedTuple):
    notes: Sequence[NoteUpdate]

    def compute(self, store: Store) -> Computed[None]:
        return Computed(None, NewResults(notes=self.notes))


class Adopt(NamedTuple):
    recomputation: Recomputation

    def compute(self, store: Store) -> Computed[None]:
        return Computed(None, Adoption(self.recomputation))


class RemoveSeries(NamedTuple):
    """The outcome is how many bars each had."""

    keys: Collection[SeriesKey]

    def compute(self, store: Store) -> Computed[dict[SeriesKey, int]]:
        return Computed({key: store.count(key) for key in self.keys}, Removal(self.keys))


def _announced(change: NewResults, outcome: Outcome) -> NewResults:
    return change._replace(runs=[*change.runs, (Kind.ANNOUNCEMENT, outcome.results.last_of_each())])
