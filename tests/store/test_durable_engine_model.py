"""However its bars arrive, a series ends as a backfill of its final bars.

Bars are shuffled, repeated, revised and withheld, and split between the feed and history. Seals,
single checkpoints, crashes, rebuilds, removals and changes of the window fall anywhere among them.
"""

import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from streamvol.data.bars import format_time
from streamvol.engine.options.options import Options
from tests.support.durable import as_dicts, merge, opened, remove, take
from tests.support.series import expected_results, market, unrevised

OPTIONS = Options(window=3, iterations=100)
MARKETS = [market(1200, "A", "1h"), market(1200, "B", "1d", seed=1)]
_USERS = "checkpoints", "recovery", "sealing"
FIRST = 150  # The feed starts here, so history can extend the past.

series = st.sampled_from([0, 1])
# How far from the series' latest bar, and which version of that bar.
arrivals = st.lists(
    st.tuples(series, st.sampled_from([1, 1, 1, 0, 0, 3]) | st.integers(-40, 0), st.integers(0, 3)),
    min_size=1,
    max_size=6,
)


def version(bar, number):
    bar = bar._replace(high=bar.close * 1.01, low=bar.close * 0.99, volume=10.0)
    changes = [{}, {"close": bar.close * 1.002}, {"high": bar.close * 1.03}, {"volume": 99.0}]
    return bar._replace(**changes[number])


class CrashError(Exception):
    pass


def crash_now(*_, **__):
    raise CrashError


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        # A block for each series, so that they are saved at different positions.
        self.patches = [mock.patch(f"streamvol.store.{name}.BLOCK", 1) for name in _USERS]
        for patch in self.patches:
            patch.start()
        self.folder = Path(tempfile.mkdtemp())
        self.depth = 11  # The shortest trails, so that they turn over often.
        self.durable = opened(self.folder, OPTIONS, ["sink"], revise_bars=self.depth)
        self.held = [{}, {}]  # By its place in the market, each bar's versions in order.
        self.unpublished, self.cursor = [], 0
        self.last_published, self.removed_at = {}, {}

    def teardown(self):
        self.durable.seal()
        files = {int(p.name[:14]): pd.read_feather(p) for p in self.folder.glob("archive/*.arrow")}
        for patch in self.patches:
            patch.stop()
        self.durable.close()
        shutil.rmtree(self.folder)
        for which in (0, 1):
            if clean := self.backfill(which):
                since = self.removed_at.get(which, 0)
                archive = pd.concat(files[at] for at in sorted(files) if at >= since)
                rows = archive[archive.symbol == "AB"[which]]
                assert not rows.duplicated(["time", "revision"]).any()
                final = rows.drop_duplicates("time", keep="last").sort_values("time")
                sigmas = [result["filter"]["sigma"] or math.inf for result in clean]
                assert final.filter_sigma.fillna(math.inf).tolist() == sigmas
                assert final.seq.tolist() == [result["seq"] for result in clean]

    def backfill(self, which):
        held = sorted(self.held[which].items())
        return expected_results([version(MARKETS[which][at], v[-1]) for at, v in held], OPTIONS)

    def note_published(self, results):
        for result in results:
            place = result["time"], result["revision"]
            assert place > self.last_published.get(result["symbol"], ("", 0))
            self.last_published[result["symbol"]] = place
        self.unpublished += results

    def send(self, batch):
        bars, wanted = [], []
        for which, step, number in batch:
            held = self.held[which]
            at = max(max(held, default=FIRST) + step, 0)
            bars.append(version(MARKETS[which][at], number))
            near = sum(other > at for other in held) <= self.depth
            near &= at >= min(held, default=at) - 2 * self.depth
            if near and number not in held.get(at, ()):
                held.setdefault(at, []).append(number)
                wanted.append(self.backfill(which)[-1])
        results = take(self.durable, bars)
        assert unrevised(results) == wanted
        return results

    def history_of(self, which, back, count):
        """Its bars are of a version that the feed never sends first, and must override none."""
        first = max(max(self.held[which], default=FIRST) - back, 0)
        return range(first, first + count), [version(b, 1) for b in MARKETS[which][first:][:count]]

    @initialize(count=st.integers(0, 60))
    def start(self, count):
        self.a_run_of_bars(0, count)

    @rule(which=series, count=st.integers(1, 25))
    def a_run_of_bars(self, which, count):
        first = max(self.held[which], default=FIRST) + 1
        places = [at for at in range(first, first + count) if at % 7]
        self.held[which] |= {at: [0] for at in places}
        self.note_published(take(self.durable, [version(MARKETS[which][at], 0) for at in places]))

    @rule(batch=arrivals)
    def bars_arrive(self, batch):
        self.note_published(self.send(batch))

    @rule(
        which=series, back=st.integers(-3, 120), count=st.integers(1, 50), live=st.integers(0, 40)
    )
    def history_arrives(self, which, back, count, live):
        places, bars = self.history_of(which, back, count)

        def meanwhile():
            first = max(self.held[which]) + 1
            self.held[which] |= {at: [0] for at in range(first, first + live)}
            later = [version(bar, 0) for bar in MARKETS[which][first : first + live]]
            if live:
                self.held[which][first + live - 1].append(2)
                later.append(version(MARKETS[which][first + live - 1], 2))
            return take(self.durable, later)

        for at in places:
            self.held[which].setdefault(at, [1])
        self.note_published(merge(self.durable, bars, meanwhile))
        position = self.durable.position
        assert (merge(self.durable, bars), self.durable.position) == ([], position)

    @rule(which=series)
    def crash_as_a_deep_rewind_enters_the_archive(self, which):
        held = self.held[which]
        if len(held) > 32 and min(held) > 0:
            self.durable.journal.sealing = crash_now
            with suppress(CrashError):
                merge(self.durable, [version(MARKETS[which][min(held) - 1], 0)])
            self.crash(rebuild=False, depth=self.depth)

    @rule(which=series, back=st.integers(0, 120), count=st.integers(1, 50), live=st.booleans())
    def bars_are_replaced(self, which, back, count, live):
        held = self.held[which]
        if not held:
            return
        places, bars = self.history_of(which, back, count)
        latest = max(held)

        def meanwhile():
            """A correction that the import comes after, and wins over."""
            if live and 3 not in held[latest]:
                held[latest].append(3)
                return take(self.durable, [version(MARKETS[which][latest], 3)])
            return []

        if all(held.get(at, [0])[-1] == 1 for at in places if at == latest) and latest in places:
            live = False
        published = merge(self.durable, bars, meanwhile, replace=True)
        for at in places:
            held.setdefault(at, []).append(1)
        self.note_published(published)

    @rule(which=series, crashes=st.booleans())
    def a_series_is_removed(self, which, crashes):
        if not self.held[which]:
            return
        if crashes:
            self.durable.journal.sealing = crash_now
            with suppress(CrashError):
                remove(self.durable, MARKETS[which][0].key)
            self.crash(rebuild=False, depth=self.depth)
            return
        self.unpublished += as_dicts(remove(self.durable, MARKETS[which][0].key))
        self.removed_at[which] = int(max(self.folder.glob("archive/*.arrow")).name[:14])
        self.held[which] = {}
        del self.last_published["AB"[which]]

    @rule()
    def the_oldest_block_is_saved(self):
        sealing = self.durable._sealing
        sealing.unsaved.credit = 1
        sealing.save()

    @rule()
    def the_archive_runs_ahead(self):
        self.durable._sealing.end_file()

    @rule()
    def seal(self):
        self.durable.seal()

    @rule()
    def crash_between_archive_and_checkpoint(self):
        self.durable.journal.sealing = crash_now
        with suppress(CrashError):
            self.durable.seal()
        self.crash(rebuild=False, depth=self.depth)

    @rule(rebuild=st.booleans(), depth=st.sampled_from([11, 11, 11, 0, 5]))
    def crash(self, rebuild, depth):
        self.durable.close()
        self.depth = depth
        self.durable = opened(self.folder, OPTIONS, ["sink"], rebuild, revise_bars=depth)
        assert self.durable.journal.cursors() == {"sink": self.cursor}

    @rule()
    def publish(self):
        assert self.durable.journal.news_after(self.cursor) == len(self.unpublished)
        self.cursor, news = self.durable.news(self.cursor, 10**6)
        assert as_dicts(*news) == self.unpublished
        self.durable.journal.save_progress({"sink": self.cursor}, {})
        self.unpublished = []

    @invariant()
    def what_it_remembers_is_a_backfill(self):
        latest = {result["symbol"]: result for result in as_dicts(self.durable.latest())}
        for which, symbol in enumerate("AB"):
            clean = self.backfill(which)
            recent = self.durable.recent(MARKETS[which][0].key, 45)
            assert unrevised(result.to_dict() for result in recent) == clean[-45:]
            assert (symbol in latest) == bool(clean)
            if clean:
                assert latest[symbol] == recent[-1].to_dict()
                moment = format_time(MARKETS[which][max(self.held[which])].time)
                assert self.last_published[symbol] == (moment, latest[symbol]["revision"])


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=25, stateful_step_count=22)
