"""What release 0.2 stored, which every later version must open and go on from."""

import copy
import json
import lzma
import pickle
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import msgspec
import pytest

import streamvol
from streamvol.cli.main import main
from tests.fixtures.comparison import as_recorded, base_tolerance, with_later_fields
from tests.fixtures.staged_daemon import by_topic, staged_daemon
from tests.support.mosquitto import Mosquitto

RELEASE = Path(__file__).parent / "fixtures" / "release-0.2"
SETTINGS = (RELEASE / "settings.toml").read_text()
# tests/fixtures/record_state.py says what this holds.
RECORD = json.loads(lzma.decompress((RELEASE / "state.json.xz").read_bytes()))
TOLERANCE = base_tolerance(RECORD["rounding"])
BUILT_SYMBOLS = ("PARTS", "TRADES")


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(RELEASE / "state", tmp_path / "state")


@contextmanager
def reopened(state):
    """Run the daemon on the folder, and give it with a subscriber of its sink."""
    with (
        Mosquitto(state.parent) as broker,
        broker.client("volatility/#") as client,
        staged_daemon(state, SETTINGS, broker.url, RECORD["vendor"]) as staged,
    ):
        staged.daemon.ready()
        yield staged, client
        assert "rebuild" not in staged.daemon.log.lower(), staged.daemon.log


def without_returns(step):
    """Leave out the bars that go back to a corrected version, which 0.2 wrongly dropped."""
    symbol, interval, *_ = step["until"]
    if symbol in (*BUILT_SYMBOLS, "REMOVED") or len(step["message"]) == 1:
        return step
    latest = RECORD["history"][f"{symbol} {interval}"][-1]["time"]
    return step | {"message": [bar for bar in step["message"] if bar["time"] > latest]}


def assert_same_results(made, recorded):
    """Compare one series' results. A timer may have finished its open bar since the recording."""
    if recorded[0]["symbol"] in BUILT_SYMBOLS:
        made = made[: len(recorded)]
    for ours, theirs in zip(made, recorded, strict=True):
        if theirs is None:
            assert ours is None
            continue
        wanted = without_short_shortfalls(theirs)
        # The upgrade revises each latest result, whose short shortfalls it has raised.
        if "revision" in wanted and ours["revision"] == wanted["revision"] + 1:
            wanted["revision"] += 1
        assert as_recorded(ours, wanted, TOLERANCE) == wanted


def without_short_shortfalls(result):
    result = copy.deepcopy(result)
    for forecast in result["filter"]["forecasts"]:
        for risk in forecast.get("risk", ()):
            if risk["side"] == "short":
                del risk["expected_shortfall"]
    return result


def assert_histories(staged, histories):
    assert {" ".join(series) for series in staged.latest()} == histories.keys()
    for series, recorded in histories.items():
        recorded = [dict(result) for result in recorded]
        if recorded[0]["symbol"] in BUILT_SYMBOLS:
            # A bar that a timer finished is revised by its later parts, to the same numbers.
            for result in recorded:
                del result["revision"]
        assert_same_results(staged.history(*series.split()), recorded)


def test_a_crashed_folder_delivers_its_backlog_and_goes_on_with_the_same_numbers(state):
    with reopened(state) as (staged, client):

        def has_backlog():
            topics = by_topic(client.messages)
            return all(len(topics.get(t, ())) >= len(owed) for t, owed in RECORD["backlog"].items())

        staged.daemon.until(has_backlog, "the backlog")
        delivered = by_topic(client.messages)
        assert delivered.keys() == RECORD["backlog"].keys()
        for topic, owed in RECORD["backlog"].items():
            assert_same_results(delivered[topic][: len(owed)], owed)
        assert delivered["volatility/1d/REMOVED"][-1] is None
        assert "not_json" in {each["reason"] for each in staged.daemon.json("/api/rejections")}
        assert_histories(staged, RECORD["history"])

        staged.play(map(without_returns, RECORD["next"]))
        assert_histories(staged, RECORD["history_after"])


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "stopped"])
def test_a_crashed_folder_loses_nothing_when_this_version_has_saved_it(state, how):
    with reopened(state) as (staged, _):
        staged.daemon.stop(how)
    with reopened(state) as (staged, _):
        assert_histories(staged, RECORD["history"])
        staged.play(map(without_returns, RECORD["next"]))
        assert_histories(staged, RECORD["history_after"])


def test_an_open_bar_that_its_timer_finishes_is_then_revised_to_the_same_numbers(state):
    was_open = RECORD["history_after"]["TRADES 1m"][len(RECORD["history"]["TRADES 1m"])]
    with reopened(state) as (staged, _):
        staged.wait_for("TRADES", "1m", was_open["time"], 0)
        assert staged.latest()["TRADES", "1m"]["close"] != was_open["close"]
        staged.play(map(without_returns, RECORD["next"]))
        assert_histories(staged, RECORD["history_after"])


def test_a_crashed_folder_is_listed_without_a_daemon(state, capsys):
    assert main(["series", "list", "--state", str(state)]) == 0
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:]]
    assert sorted(rows) == sorted(
        [result["symbol"], result["interval"], str(result["seq"])] for result in RECORD["latest"]
    )


def test_a_pickled_result_opens():
    result = pickle.loads((RELEASE / "result.pickle").read_bytes())
    recorded = json.loads((RELEASE / "result.json").read_text())
    assert isinstance(result, streamvol.Result)
    assert as_recorded(result.to_dict(), recorded) == recorded
    assert result.filter.forecasts[0].risk[0].level == 0.975


def test_a_message_of_0_2_is_read_with_nothing_in_the_later_fields():
    recorded = (RELEASE / "result.json").read_bytes()
    result = msgspec.json.decode(recorded, type=streamvol.Result)
    assert result.to_dict() == with_later_fields(json.loads(recorded))
