"""A split that a file or a feed gives, through the commands and the real daemon."""

import json

import pandas as pd
import pytest

from streamvol.cli.main import main
from tests.support.daemon import Daemon, streamvol
from tests.support.series import as_json, as_message, expected_results, market, unadjusted

BARS = unadjusted(market(120), 100, 1.5)
UPSIDE_DOWN = [*BARS[:100], BARS[100]._replace(split=2 / 3), *BARS[101:]]
IGNORED = f"A 1d: the split of 0.666667 at {as_message(BARS[100])['time']} is ignored"


def as_file(path, bars):
    pd.DataFrame(map(as_message, bars)).to_csv(path, index=False)
    return str(path)


@pytest.mark.server
def test_a_split_goes_through_a_replay_a_daemon_and_an_export(tmp_path, capsys):
    def replayed(path):
        assert main(["replay", str(path), "--to", "-"]) == 0
        return capsys.readouterr().out

    lines, state = replayed(as_file(tmp_path / "A.csv", BARS)), tmp_path / "state"
    flags = "--source", "-", "--sink", "-", "--state", state, "--listen", "127.0.0.1:0"
    done = streamvol("run", *flags, input=lines)
    results = list(map(json.loads, done.stdout.splitlines()))

    assert results == expected_results(BARS)
    assert results[100]["flags"] == ["split"]
    assert main(["export", "--state", str(state), "--out", str(tmp_path / "out.csv")]) == 0
    assert replayed(tmp_path / "out.csv") == lines


def test_an_import_mends_a_split_that_the_daemon_warned_of(tmp_path, feed):
    with Daemon("--source", feed.url, "--state", state := tmp_path / "state") as daemon:
        feed.send(as_json(UPSIDE_DOWN))
        daemon.until(lambda: IGNORED in daemon.log)
        mended = as_file(tmp_path / "A.csv", BARS)
        streamvol("series", "import", mended, "--replace", "--state", state)
        latest = daemon.json("/api/history?symbol=A")[-1]

    assert latest == expected_results(BARS)[-1] | {"revision": 1}


def test_a_backfill_warns_of_a_split_that_it_ignored(tmp_path, capsys):
    prices = as_file(tmp_path / "A.csv", UPSIDE_DOWN)

    assert main(["backfill", prices, "--out", str(tmp_path / "out.arrow")]) == 0
    assert f"ignored 1 split; {IGNORED}" in capsys.readouterr().err
