"""What the writer can be asked to do, besides taking live bars, which is in `pipeline`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from streamvol.data.bars import Bars, SeriesKey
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
    policy: Policy
    announce: bool
    is_built: bool = False

    def compute(self, store: Store) -> Computed[Outcome]:
        if self.is_built:
            outcome, change = store.take_built(self.bars, self.policy)
        else:
            outcome, change = store.take(self.bars, self.policy, now())
        latest = [(Kind.ANNOUNCEMENT, outcome.results.last_of_each())] if self.announce else []
        return Computed(outcome, change._replace(runs=[*change.runs, *latest]))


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
