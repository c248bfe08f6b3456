"""A built bar is made of all the parts that were seen, by whatever route they came."""

import signal
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import pandas as pd
import pytest

from streamvol.cli.main import main
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.final_bars import (
    ITERATIONS,
    apply_settings,
    archived_rows,
    as_file,
    as_payload,
    as_rows,
    assert_archives,
    assert_same_rows,
    assert_serves,
    backfill_of,
    deliver,
    last_versions,
    random_bars,
    random_trades,
    scaled,
    served_rows,
    settings_table,
    settled_rows,
    times_between,
)
from tests.support.history_vendors import HistoryVendor
from tests.support.vendor_source import offer, source_with_history

QUICK = "--iterations", ITERATIONS
# Five weeks with no holiday or change of the clocks, in which New York opens at 13:30 UTC.
DAYS = pd.bdate_range("2024-04-01", "2024-05-03", tz="UTC")
PARTS_A_SESSION = 78


def session_parts(symbol, days):
    offsets = pd.timedelta_range("13:30:00", periods=PARTS_A_SESSION, freq="5min")
    return random_bars(symbol, "5m", [day + offset for day in days for offset in offsets])


def on_day(bars, number):
    return bars[bars.time.dt.floor("D") == DAYS[number]]


def without(bars, some):
    return bars.drop(some.index)


def with_bad_high(bars, part):
    return bars.assign(high=bars.high.mask(bars.index.isin(part.index), 2 * bars.high))


def is_partial(rows):
    return ["partial" in flags.split(",") for flags in rows["flags"]]


class Import(NamedTuple):
    """Live bars, an import, and then the live bars that finish every open bar."""

    options: dict
    before: pd.DataFrame
    imported: pd.DataFrame
    replace: bool
    after: pd.DataFrame | None = None

    def backfill(self):
        weakest_first = [self.before, self.imported][:: 1 if self.replace else -1]
        return backfill_of(last_versions(*weakest_first, self.after), **self.options)


DAYS_AND_PARTS = {"resample": "5m,1d", "calendar": "XNYS"}
SESSIONS = {"resample": "1d", "calendar": "XNYS"}
WEEKS = {"resample": "1d,1w", "calendar": "XNYS"}


def equal_parts_of_two_days(symbol):
    parts = session_parts(symbol, DAYS[:14])
    some = pd.concat([on_day(parts, 11)[6:12], on_day(parts, 12)[6:12]])
    return Import(DAYS_AND_PARTS, parts, some, replace=True)


def other_parts_of_two_days(symbol):
    case = equal_parts_of_two_days(symbol)
    return case._replace(imported=scaled(case.imported, 1 + 1 / 64))


def other_parts_that_are_not_published(symbol):
    return other_parts_of_two_days(symbol)._replace(options=SESSIONS)


def other_parts_without_replace(symbol):
    return other_parts_of_two_days(symbol)._replace(replace=False)


def split_in_an_open_week(symbol):
    days = random_bars(symbol, "1d", DAYS)
    return Import(WEEKS, scaled(days[:-2], 2), days[:-2], replace=True, after=days[-2:])


def bad_high_in_an_open_day(symbol):
    parts = session_parts(symbol, DAYS[:14])
    bad = parts[-50:-49]
    return Import(DAYS_AND_PARTS, with_bad_high(parts[:-30], bad), bad, True, after=parts[-30:])


def bad_high_in_an_old_day_and_week(symbol):
    parts = session_parts(symbol, DAYS[:15])
    bad = on_day(parts, 2)[40:41]
    return Import(WEEKS, with_bad_high(parts, bad), bad, replace=True)


def missing_day_with_no_calendar(symbol):
    parts = session_parts(symbol, DAYS[:14])
    day = on_day(parts, 8)
    # A part that ends at midnight finishes the last day.
    last = parts[-1:].assign(time=DAYS[14] - pd.Timedelta("5min"))
    return Import({"resample": "1d"}, without(parts, day), day, replace=False, after=last)


def missing_day_of_a_week(symbol):
    parts = session_parts(symbol, DAYS[:15])
    day = on_day(parts, 8)
    return Import(WEEKS, without(parts, day), day, replace=False)


def missing_afternoon(symbol):
    parts = session_parts(symbol, DAYS[:14])
    afternoon = on_day(parts, 8)[40:]
    return Import(SESSIONS, without(parts, afternoon), afternoon, replace=False)


def half_of_a_missing_afternoon(symbol):
    case = missing_afternoon(symbol)
    return case._replace(imported=case.imported[:19])


def morning_before_the_first_part(symbol):
    parts = session_parts(symbol, DAYS[:14])
    return Import(SESSIONS, parts[40:], parts[:40], replace=False)


def few_parts_of_a_day_that_was_given_whole(symbol):
    days, parts = random_bars(symbol, "1d", DAYS[:14]), session_parts(symbol, DAYS[11:12])
    return Import(SESSIONS, days, parts[6:12], replace=True)


IMPORTS = {
    case.__name__: case(case.__name__)
    for case in (
        equal_parts_of_two_days,
        other_parts_of_two_days,
        other_parts_that_are_not_published,
        other_parts_without_replace,
        split_in_an_open_week,
        bad_high_in_an_open_day,
        bad_high_in_an_old_day_and_week,
        missing_day_with_no_calendar,
        missing_day_of_a_week,
        missing_afternoon,
        half_of_a_missing_afternoon,
        morning_before_the_first_part,
        few_parts_of_a_day_that_was_given_whole,
    )
}


@pytest.fixture(scope="module", params=["running", "stopped", "killed before", "killed after"])
def imported(request, tmp_path_factory):
    """Play every case, each under a symbol of its own, so that they share the daemon's starts."""
    folder = tmp_path_factory.mktemp("imports")
    state, settings = folder / "state", folder / "settings.toml"
    tables = (settings_table("[[series]]", match=s, **case.options) for s, case in IMPORTS.items())
    settings.write_text("".join(tables))
    wanted = pd.concat(case.backfill() for case in IMPORTS.values())
    stop = {"stopped": signal.SIGTERM, "killed before": signal.SIGKILL}.get(request.param)

    flags = "--config", settings, "--state", state, *QUICK
    with Feed() as feed, Daemon("--source", feed.url, *flags) as daemon:
        deliver(daemon, feed.send, *(as_payload(case.before) for case in IMPORTS.values()))
        latest_before = daemon.json("/api/series")
        if stop:
            daemon.stop(stop)
        statuses = {}
        for symbol, case in IMPORTS.items():
            words = "series", "import", as_file(folder / "in.csv", case.imported), "--state", state
            statuses[symbol] = main([*map(str, words), *["--replace"] * case.replace])
        if stop:
            daemon.start()
        elif request.param == "killed after":
            daemon.restart(signal.SIGKILL)
        later = (case.after for case in IMPORTS.values() if case.after is not None)
        deliver(daemon, feed.send, *map(as_payload, later))
        served, latest = settled_rows(daemon, wanted), daemon.json("/api/series")
        assert daemon.stop() == 0, daemon.log
    return SimpleNamespace(
        statuses=statuses,
        wanted=wanted,
        served=served,
        archived=last_versions(archived_rows(state)),
        latest_before=latest_before,
        latest=latest,
    )


@pytest.mark.filterwarnings("ignore:bars left out")  # A day that was both given and built.
@pytest.mark.parametrize("symbol", IMPORTS)
def test_an_import_leaves_the_built_bars_of_a_backfill(imported, symbol):
    wanted = imported.wanted[imported.wanted.symbol == symbol]
    assert imported.statuses[symbol] == 0
    for found in (imported.archived, imported.served):
        assert_same_rows(found[found.symbol == symbol], wanted)


@pytest.mark.parametrize("symbol", ["equal_parts_of_two_days", "other_parts_without_replace"])
def test_an_import_that_changes_no_part_makes_no_revision(imported, symbol):
    before, after = (
        [result for result in latest if result["symbol"] == symbol]
        for latest in (imported.latest_before, imported.latest)
    )
    assert len(before) == 2
    assert after == before


def test_history_files_mend_old_built_bars(tmp_path, feed):
    case, state = missing_afternoon("A"), tmp_path / "state"
    flags = "--resample", "1d", "--calendar", "XNYS", "--state", state, *QUICK
    with Daemon("--source", feed.url, *flags) as daemon:
        deliver(daemon, feed.send, as_payload(case.before))
        daemon.arguments += ["--history", str(as_file(tmp_path / "history.csv", case.imported))]
        assert_archives(daemon.restart(signal.SIGKILL).ready(), state, case.backfill())


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_vendor_that_answers_late_mends_the_hours_around_an_outage(
    tmp_path, feed, config, is_killed
):
    # Only recent history is fetched. If it is past 22:00 now, the outage is from 18:30 to 20:30.
    end = pd.Timestamp.now("UTC").floor("h")
    times = times_between(end - pd.Timedelta("16h"), end, "1min")
    minutes, state = random_bars("A", "1m", times), tmp_path / "state"
    with HistoryVendor("binance") as vendor:
        source = source_with_history(feed, vendor, ["A"], "1m")
        offer(vendor, minutes[:-240])
        with Daemon(*config(source), "--resample", "1h", "--state", state, *QUICK) as daemon:
            assert_serves(daemon.ready(), backfill_of(minutes[:-240], resample="1h"))
            daemon.until(lambda: daemon.metric("history_lacking_series") == 0)
            vendor.down = True
            deliver(daemon, feed.send, as_payload(minutes[-240:-210]), as_payload(minutes[-90:]))
            daemon.reaches(1, "history_errors_total")
            if is_killed:
                daemon.restart(signal.SIGKILL).ready()
            offer(vendor, minutes)
            vendor.down = False
            assert_archives(daemon, state, backfill_of(minutes, resample="1h"))


EACH_WAY_TO_APPLY_SETTINGS = pytest.mark.parametrize(
    "how", [signal.SIGHUP, signal.SIGTERM, signal.SIGKILL], ids=["reload", "restart", "kill"]
)


@EACH_WAY_TO_APPLY_SETTINGS
def test_a_calendar_given_at_minute_55_keeps_the_whole_hour(tmp_path, broker, config, how):
    times = times_between("2024-04-01 14:00", "2024-04-01 17:01", "1min")
    trades, parts = random_trades("TRADES", times), random_bars("PARTS", "1m", times[:-1])
    options = {"resample": "1h", "calendar": "XNYS"}
    # The last trade only finishes the hour before it.
    wanted = pd.concat(
        [backfill_of(trades[:-1], trades=True, **options), backfill_of(parts, **options)]
    )
    sources = settings_table("[[sources]]", name="parts", url=broker.url, topics=["parts"])
    sources += settings_table(
        "[[sources]]", name="trades", url=broker.url, topics=["trades"], trades=True
    )
    state = tmp_path / "state"
    flags = *config(sources), "--resample", "1h", "--state", state, *QUICK
    with Daemon(*flags) as daemon, broker.client() as client:

        def send(span):
            for topic, rows in (("trades", trades), ("parts", parts)):
                deliver(daemon, partial(client.publish, topic), as_payload(rows[span]))

        send(slice(175))
        config(sources + settings_table("[[series]]", match="*", calendar="XNYS"))
        apply_settings(daemon, how)
        send(slice(175, None))
        assert daemon.stop() == 0
    archived = last_versions(archived_rows(state))
    assert_same_rows(archived[archived.time < times[-1]], wanted)


@EACH_WAY_TO_APPLY_SETTINGS
def test_bars_outside_regular_hours_return_when_it_is_turned_off(tmp_path, feed, config, how):
    def settings(regular_hours):
        keys = {"match": "A", "calendar": "XNYS", "regular_hours": regular_hours}
        return config(settings_table("[[series]]", **keys))

    offsets = pd.timedelta_range("11:00:00", periods=11, freq="h")
    bars = random_bars("A", "1h", [day + offset for day in DAYS for offset in offsets])
    old, state = bars[4:5], tmp_path / "state"
    with Daemon("--source", feed.url, *settings(False), "--state", state, *QUICK) as daemon:
        deliver(daemon, feed.send, as_payload(bars[11:-1]))
        settings(True)
        apply_settings(daemon, how)
        words = "series", "import", as_file(tmp_path / "old.csv", old), "--state", state
        assert main([*map(str, words)]) == 0
        settings(False)
        apply_settings(daemon, how)
        # Earlier results stay as they were published, so it takes a new bar to show the series.
        deliver(daemon, feed.send, as_payload(bars[-1:]))
        wanted = backfill_of(last_versions(old, bars[11:]), calendar="XNYS")
        assert_same_rows(as_rows(daemon.json("/api/series")), wanted[-1:])


def minutes_without(first, end):
    """Make three hours of minutes, less those from place `first` up to `end`."""
    parts = random_bars("A", "1m", times_between("2024-04-01 14:00", "2024-04-01 17:00", "1min"))
    return without(parts, parts[first:end])


def sessions_without(first, end):
    """Make three sessions of five-minute parts, less those from place `first` up to `end`."""
    parts = session_parts("A", DAYS[:3])
    return without(parts, parts[first:end])


HOURS, UTC_DAYS = {"resample": "1h"}, {"resample": "1d"}
PARTLY_SEEN = {
    "ten minutes of a session": (sessions_without(2, None), SESSIONS, [True]),
    "ten minutes of a day": (sessions_without(2, None), UTC_DAYS, [True]),
    "whole sessions": (sessions_without(0, 0), SESSIONS, [False, False, False]),
    "a first session from noon": (sessions_without(0, 30), SESSIONS, [True, False, False]),
    "a session less two hours": (sessions_without(90, 114), SESSIONS, [False, True, False]),
    "a session less ten minutes": (sessions_without(90, 92), SESSIONS, [False, False, False]),
    "an unfinished session": (sessions_without(233, None), SESSIONS, [False, False, True]),
    "days whose market shuts": (sessions_without(0, 0), UTC_DAYS, [True, False, False]),
    "a last day that ends early": (sessions_without(220, None), UTC_DAYS, [True, False, True]),
    "a short day among others": (sessions_without(80, 156), UTC_DAYS, [True, True, False]),
    "whole hours": (minutes_without(0, 0), HOURS, [False, False, False]),
    "a first hour from minute 5": (minutes_without(0, 5), HOURS, [True, False, False]),
    "an hour less 20 minutes": (minutes_without(70, 90), HOURS, [False, True, False]),
    "an hour less its end": (minutes_without(90, 120), HOURS, [False, True, False]),
    "an hour less 5 minutes": (minutes_without(70, 75), HOURS, [False, False, False]),
    "an unfinished hour": (minutes_without(178, None), HOURS, [False, False, True]),
}


@pytest.mark.parametrize("case", PARTLY_SEEN)
def test_a_backfill_flags_the_bars_that_are_not_whole(tmp_path, case):
    parts, options, flagged = PARTLY_SEEN[case]
    given, out = as_file(tmp_path / "parts.csv", parts), tmp_path / "out.arrow"
    flags = (f"--{name}={value}" for name, value in options.items())
    assert main([*map(str, ["backfill", given, "--out", out, *QUICK]), *flags]) == 0
    assert is_partial(pd.read_feather(out)) == flagged
    assert is_partial(backfill_of(parts, **options)) == flagged


def test_a_live_bar_is_partial_until_late_parts_make_it_whole(feed):
    parts = minutes_without(0, 0)[:120]
    late, wanted = parts[70:90], backfill_of(parts, resample="1h")
    with Daemon("--source", feed.url, "--resample", "1h", *QUICK) as daemon:
        deliver(daemon, feed.send, as_payload(without(parts, late)))
        assert is_partial(served_rows(daemon, wanted)) == [False, True]
        deliver(daemon, feed.send, as_payload(late))
        assert_serves(daemon, wanted)
