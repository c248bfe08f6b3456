"""A series that crosses zero, through the daemon and its folder."""

import signal
from dataclasses import replace

import pytest

import streamvol
from streamvol.common.errors import InputError
from streamvol.engine.options.options import SeriesRule
from tests.support.daemon import Daemon
from tests.support.daemon import streamvol as command
from tests.support.series import as_json, expected_results, market, unrevised, write_csv
from tests.support.writer import SMALL, Core

ABSOLUTE = replace(SMALL, series=(SeriesRule(("Y",), {"changes": "absolute"}),))
TABLE = '[[series]]\nmatch = "Y"\nchanges = "absolute"\n'


def falling_through_zero(count):
    """Half of its closes are negative, and one is zero."""
    bars = market(count, ["Y"])
    middle = sorted(bar.close for bar in bars)[count // 2]
    return [bar._replace(close=bar.close - middle) for bar in bars]


def final(results):
    return unrevised(list({result["time"]: result for result in results}.values()))


def test_late_bars_imports_and_a_restart_give_the_backfills_numbers(tmp_path):
    bars = falling_through_zero(400)
    with Core(tmp_path, ABSOLUTE) as core:
        core.take(bars[200:390] + bars[391:] + bars[390:391])
        core.merge(bars[:200])
        bars[20] = bars[20]._replace(close=-1.0)
        core.merge([bars[20]], replace=True)
    with Core(tmp_path, ABSOLUTE) as core:
        assert final(core.recent(bars[0].key)) == final(expected_results(bars, ABSOLUTE))
    exported = streamvol.read_state(tmp_path)
    assert exported.close.tolist() == [bar.close for bar in bars]
    assert set(exported.changes) == {"absolute"}


def test_settings_that_would_lose_bars_are_refused_and_change_nothing(tmp_path):
    bars, refusal = falling_through_zero(100), 'Y 1d has 51 bars .* Keep its changes = "absolute"'
    with Core(tmp_path, ABSOLUTE) as core:
        core.take(bars[:])
        with pytest.raises(InputError, match=refusal):
            core.reconfigure(SMALL)
    with pytest.raises(InputError, match=refusal):
        Core(tmp_path, SMALL)
    with Core(tmp_path, ABSOLUTE) as core:
        assert core.recent(bars[0].key) == expected_results(bars, ABSOLUTE)


def test_the_daemon_names_the_option_until_a_reload_gives_it(feed, config, tmp_path):
    bars, flags = falling_through_zero(100), ("--state", tmp_path / "state", "--iterations", 300)
    source = f'[[sources]]\nurl = "{feed.url}"\n'
    with Daemon(*config(source), *flags) as daemon:
        daemon.ready()
        feed.send(as_json(bars))
        daemon.reaches(49, "bars_total")
        (warning,) = daemon.json("/api/status")["warnings_by_kind"]["near_zero"]
        assert warning.startswith("Y ")
        assert 'changes = "absolute"' in warning
        assert 'changes = "absolute"' in daemon.log

        config(source + TABLE)
        daemon.reload()
        assert daemon.json("/api/status")["warnings"] == []
        write_csv(file := tmp_path / "y.csv", bars)
        command("series", "import", file, "--state", tmp_path / "state")
        daemon.restart(signal.SIGKILL).ready()
        history = daemon.json("/api/history?symbol=Y")
        assert final(history) == final(expected_results(bars, ABSOLUTE))
        annual = daemon.metric("filter_sigma_annual", symbol="Y", changes="absolute")
        assert annual == history[-1]["filter"]["sigma_annual"]


def test_history_files_are_read_again_once_their_refused_bars_can_be_used(config, feed, tmp_path):
    write_csv(file := tmp_path / "y.csv", bars := falling_through_zero(100))
    flags = "--state", tmp_path / "state", "--history", file, "--iterations", 300
    source = f'[[sources]]\nurl = "{feed.url}"\n'
    with Daemon(*config(source), *flags) as daemon:
        assert daemon.ready().json("/api/status")["warnings_by_kind"]["near_zero"]
        config(source + TABLE)
        daemon.restart().ready()
        daemon.until(lambda: daemon.json("/api/series")[0]["seq"] == len(bars), "every bar")
