"""A series ends as a backfill of the last version that it took of each bar.

Bars are shuffled, repeated, revised and withheld, and split between two feeds and imports, all
through the daemon's own writer. Checkpoints, crashes, rebuilds, reloads, removals, expiry, damage
and changes of the revision window fall anywhere among them.
"""

import math
from contextlib import suppress
from dataclasses import replace

import pandas as pd
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from streamvol.common.errors import InputError
from streamvol.engine.options.options import Options, SeriesRule
from tests.support.machines import CrashError, StoreMachine, machine_settings
from tests.support.series import expected_results, market, unrevised
from tests.support.writer import as_dicts

OPTIONS = Options(window=3, iterations=100)
MARKETS = [market(2000, "A", "1h"), market(2000, "B", "1d", seed=1)]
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


class AnyOrder(StoreMachine):
    def __init__(self):
        super().__init__(OPTIONS)
        self.held = [{}, {}]  # By its place in the market, each bar's versions in order.
        self.retuned_at = [-1, -1]  # Results before this place were made under other settings.
        self.senders = [
            {},
            {},
        ]  # Who sent each bar's last version, where a restart has not lost it.

    def restart(self, rebuild=False):
        if rebuild or self.depth != self.core.store._engine.revise_bars:
            self.senders = [{}, {}]
        super().restart(rebuild)

    def check_archive(self, files):
        for which in (0, 1):
            if (clean := self.backfill(which)) and not self.has_expired:
                since = self.removed_at.get("AB"[which], 0)
                archive = pd.concat(files[at] for at in sorted(files) if at >= since)
                rows = archive[archive.symbol == "AB"[which]]
                assert not rows.duplicated(["time", "revision"]).any()
                final = rows.drop_duplicates("time", keep="last").sort_values("time")
                assert final.seq.tolist() == [result["seq"] for result in clean]
                count = self.comparable(which)
                sigmas = [result["filter"]["sigma"] or math.inf for result in clean]
                found = final.filter_sigma.fillna(math.inf).tolist()
                assert found[len(clean) - count :] == sigmas[len(clean) - count :]

    def backfill(self, which):
        held = sorted(self.held[which].items())
        bars = [version(MARKETS[which][at], versions[-1]) for at, versions in held]
        return expected_results(bars, self.options)

    def comparable(self, which):
        """How many of the last stored results were made under today's settings."""
        return sum(at > self.retuned_at[which] for at in self.held[which])

    def send(self, batch, source, again):
        bars, wanted = [], []
        for which, step, number in batch:
            held = self.held[which]
            at = max(max(held, default=FIRST) + step, 0)
            versions, sender = held.get(at, []), self.senders[which].get(at)
            goes_back = number in versions and number != versions[-1] and not again
            if goes_back and not sender:
                continue
            bars.append(version(MARKETS[which][at], number))
            near = sum(other > at for other in held) <= self.depth
            near &= at >= min(held, default=at) - 2 * self.depth
            if near and (number not in versions or (goes_back and sender == source)):
                held.setdefault(at, []).append(number)
                self.senders[which][at] = source
                wanted.append(self.backfill(which)[-1])
        assert unrevised(self.core.take(bars, source, again=again)) == wanted

    def history_of(self, which, back, count):
        """Its bars are of a version that the feed never sends first, and must override none."""
        first = max(max(self.held[which], default=FIRST) - back, 0)
        return range(first, first + count), [version(b, 1) for b in MARKETS[which][first:][:count]]

    def more_bars(self, which, count):
        """Go on with the feed, and correct its last bar."""
        first = max(self.held[which], default=FIRST) + 1
        self.held[which] |= {at: [0] for at in range(first, first + count)}
        self.senders[which] |= dict.fromkeys(range(first, first + count), "feed")
        later = [version(bar, 0) for bar in MARKETS[which][first : first + count]]
        if count:
            self.held[which][first + count - 1].append(2)
            self.core.take([*later, version(MARKETS[which][first + count - 1], 2)])

    @initialize(count=st.integers(0, 60))
    def start(self, count):
        self.a_run_of_bars(0, count)

    @rule(which=series, count=st.integers(1, 25))
    def a_run_of_bars(self, which, count):
        first = max(self.held[which], default=FIRST) + 1
        places = [at for at in range(first, first + count) if at % 7]
        self.held[which] |= {at: [0] for at in places}
        self.senders[which] |= dict.fromkeys(places, "feed")
        self.core.take([version(MARKETS[which][at], 0) for at in places])

    @rule(batch=arrivals, source=st.sampled_from(["feed", "feed", "twin"]), again=st.booleans())
    def bars_arrive(self, batch, source, again):
        self.send(batch, source, again)

    @rule(which=series, source=st.sampled_from(["feed", "twin"]), again=st.booleans())
    def a_correction_is_taken_back(self, which, source, again):
        self.send([(which, 1, 0), (which, 0, 1)], "feed", again=False)
        self.send([(which, 0, 0)], source, again)

    @rule(which=series)
    def a_bar_cannot_be_stored(self, which):
        self.fail_to_store([MARKETS[which][max(self.held[which], default=FIRST) + 1]])

    @precondition(lambda self: not self.has_expired)
    @rule(
        which=series, back=st.integers(-3, 120), count=st.integers(1, 50), live=st.integers(0, 40)
    )
    def history_arrives(self, which, back, count, live):
        places, bars = self.history_of(which, back, count)
        for at in places:
            if at not in self.held[which]:
                self.held[which][at], self.senders[which][at] = [1], "history"
        self.core.merge(bars, lambda: self.more_bars(which, live))
        position = self.core.store.position
        assert (self.core.merge(bars), self.core.store.position) == ([], position)

    @precondition(lambda self: not self.has_expired)
    @rule(which=series, back=st.integers(0, 120), count=st.integers(1, 50), live=st.booleans())
    def bars_are_replaced(self, which, back, count, live):
        held = self.held[which]
        if not held:
            return
        places, bars = self.history_of(which, back, count)
        latest, before = max(held), self.core.recent(MARKETS[which][0].key, 1)[0]
        changes = any(held.get(at, [0])[-1] != 1 for at in places)
        live &= (
            changes and 3 not in held[latest] and (latest not in places or held[latest][-1] != 1)
        )

        def meanwhile():
            """A correction that the import comes after, and wins over."""
            held[latest].append(3)
            self.senders[which][latest] = "feed"
            self.core.take([version(MARKETS[which][latest], 3)])

        published = self.core.merge(bars, meanwhile if live else None, replace=True)
        for at in places:
            if held.setdefault(at, [])[-1:] != [1]:
                held[at].append(1)
                self.senders[which][at] = "history"
        if not live:
            revision = before["revision"] + 1 if places[-1] <= latest else 0
            assert [result["revision"] for result in published] == [revision] * changes

    @precondition(lambda self: self.has_expired)
    @rule(which=series)
    def an_old_bar_is_imported_after_expiry(self, which):
        """It is put in, or else refused with a word."""
        if (held := self.held[which]) and min(held) > 0:
            self.core.merge([version(MARKETS[which][min(held) - 1], 0)])
            if not self.core.answer.error:
                held[min(held) - 1] = [0]

    @rule(which=series, tick=st.sampled_from([None, 0.5, 2.0]), live=st.integers(0, 20))
    def the_settings_are_reloaded(self, which, tick, live):
        rules = [rule for rule in self.options.series if rule.match != ("AB"[which],)]
        rules += [SeriesRule(("AB"[which],), {"tick": tick})] if tick else []
        options = replace(self.options, series=tuple(rules))
        try:
            self.core.reconfigure(options, lambda: self.more_bars(which, live))
        except InputError:
            assert self.has_expired
            return
        self.options, self.retuned_at[which] = options, max(self.held[which], default=-1)

    @precondition(lambda self: not self.has_expired)
    @rule(horizons=st.sampled_from([(1, 5), (1, 2, 10)]))
    def a_restart_with_other_horizons(self, horizons):
        self.options, self.senders = replace(self.options, horizons=horizons), [{}, {}]
        self.retuned_at = [max(held, default=-1) for held in self.held]
        self.restart()

    @precondition(lambda self: not self.has_expired)
    @rule(which=series, place=st.floats(0, 1))
    def an_old_bar_meets_damaged_files(self, which, place):
        """It is put in among the right bars, or else a file is named."""
        if (held := self.held[which]) and min(held) > 0:
            with self.spoilt("archive", place):
                try:
                    self.core.merge([version(MARKETS[which][min(held) - 1], 0)])
                    held[min(held) - 1] = [0]
                except InputError as error:
                    if ".arrow" not in str(error):
                        raise

    @rule(which=series)
    def crash_as_an_import_enters_the_archive(self, which):
        held = self.held[which]
        if len(held) > 32 and min(held) > 0:
            self.crash_at_the_next_checkpoint()
            with suppress(CrashError):
                self.core.merge([version(MARKETS[which][min(held) - 1], 0)])
            self.restart()

    @rule(which=series, crashes=st.booleans())
    def a_series_is_removed(self, which, crashes):
        if self.held[which] and self.remove("AB"[which], crashes):
            self.held[which], self.senders[which], self.retuned_at[which] = {}, {}, -1

    @invariant()
    def what_it_remembers_is_a_backfill(self):
        latest = {result["symbol"]: result for result in as_dicts(self.core.store.latest())}
        for which, symbol in enumerate("AB"):
            clean, key = self.backfill(which), MARKETS[which][0].key
            recent = self.core.recent(key, 45)
            assert len(recent) == len(clean[-45:]) or self.has_expired
            if count := min(len(recent), self.comparable(which)):
                assert unrevised(recent[-count:]) == clean[-count:]
            assert unrevised([latest[symbol]] if symbol in latest else []) == clean[-1:]
            if clean:
                assert self.last_published[key] == latest[symbol]
                assert recent[-1:] in ([], [latest[symbol]])


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = machine_settings(examples=25, steps=24)
