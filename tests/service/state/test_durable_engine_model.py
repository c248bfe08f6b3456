"""Repeats, corrections, late bars, seals and crashes in any order, against a simple model."""

import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from streamvol.engine.bars import Bar, SeriesKey
from streamvol.engine.intervals import HOUR
from streamvol.engine.options import Options
from tests.support.durable import as_dicts, opened, take
from tests.support.series import START, expected_results

OPTIONS = Options(window=2, iterations=100)
KEYS = [SeriesKey("A", "1h"), SeriesKey("B", "1h")]

# The step is in bars from the series' latest: back is late, 0 repeats or corrects, 3 is a gap.
arrivals = st.tuples(
    st.sampled_from(KEYS),
    st.sampled_from([1, 1, 1, 0, 0, -1, 3]),
    st.sampled_from([100.0, 101.0, 99.5, 103.0, -1.0]),
)


class LedgerAgainstModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.durable = opened(self.folder, OPTIONS, ["sink"])
        self.closes = {key: {} for key in KEYS}  # Each time's closes, in order of arrival.
        self.unpublished, self.cursor = [], 0

    def teardown(self):
        self.durable.close()
        shutil.rmtree(self.folder)

    def clean_run(self, key):
        versions = self.closes[key]
        results = expected_results([Bar(key, t, c[-1]) for t, c in versions.items()], OPTIONS)
        return [
            result | {"revision": len(closes) - 1}
            for result, closes in zip(results, versions.values(), strict=True)
        ]

    @rule(batch=st.lists(arrivals, min_size=1, max_size=5))
    def bars_arrive(self, batch):
        bars, wanted = [], []
        for key, step, close in batch:
            versions = self.closes[key]
            time = max(versions, default=START) + step * HOUR
            bars.append(Bar(key, time, close))
            if close > 0 and (step >= 0 or not versions) and close not in versions.get(time, ()):
                versions.setdefault(time, []).append(close)
                wanted.append(self.clean_run(key)[-1])
        assert take(self.durable, bars) == wanted
        self.unpublished += wanted

    @rule()
    def seal(self):
        self.durable.seal()

    @rule()
    def crash_between_archive_and_checkpoint(self):
        self.durable.journal.checkpoint = lambda *_: None
        self.durable.seal()
        self.crash(rebuild=False)

    @rule(rebuild=st.booleans())
    def crash(self, rebuild):
        self.durable.close()
        self.durable = opened(self.folder, OPTIONS, ["sink"], rebuild)
        assert self.durable.journal.cursors() == {"sink": self.cursor}

    @rule()
    def publish(self):
        self.cursor, news = self.durable.news(self.cursor, 10**6)
        assert as_dicts(*news) == self.unpublished
        self.durable.journal.save_progress({"sink": self.cursor}, {})
        self.unpublished = []

    @invariant()
    def what_it_remembers_is_a_clean_run(self):
        latest = {result["symbol"]: result for result in as_dicts(self.durable.latest())}
        for key in KEYS:
            clean = self.clean_run(key)
            assert latest.get(key.symbol) == (clean[-1] if clean else None)
            assert [result.to_dict() for result in self.durable.recent(key, 4)] == clean[-4:]


TestLedger = LedgerAgainstModel.TestCase
TestLedger.settings = settings(max_examples=40, stateful_step_count=25)
