"""Further levels of value at risk, from the settings to each place where results go."""

import re
import signal

import msgspec
import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol.cli.main import main
from streamvol.cli.watch_lines import plain_line
from streamvol.common.errors import InputError
from streamvol.data.bars import Bars
from streamvol.data.layout import layout_of_columns, stored_layout
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.files.estimation import resolve_options
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path
from streamvol.service.settings.tables import Settings
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.frames import run, weekdays
from tests.support.published import flat, from_stream
from tests.support.series import as_json, expected_results, market, write_csv


def results_with(**options):
    return Engine(Options(iterations=64, **options)).process(Bars.of(market(300))).results


@pytest.mark.parametrize("given", ["0.95,0.975", "0.95 0.975", [0.95, 0.975], np.r_[0.95, 0.975]])
def test_levels_are_a_list_or_text(given):
    assert resolve_options(levels=given).levels == (0.95, 0.975)


def test_a_settings_file_takes_a_list_or_one_level():
    for text in ("levels = [0.975]", "levels = 0.975"):
        settings = msgspec.toml.decode(f"[estimation]\n{text}", type=Settings)
        assert settings.options().levels == (0.975,)


@pytest.mark.parametrize(
    "given", [95, "95%", 0.5, 0.05, 1, 0.99999, "nan", True, "0.9,0.9", np.linspace(0.6, 0.9, 9)]
)
def test_a_wrong_level_is_refused(given):
    with pytest.raises(InputError, match="levels must be"):
        resolve_options(levels=given)


def test_levels_only_add_and_the_long_99_is_the_usual_one():
    plain, more = results_with(), results_with(levels=(0.95, 0.99))
    for name in plain.layout.columns:
        np.testing.assert_array_equal(more.column(name), plain.column(name))
    for name in ("filter_value_at_risk_h20", "filter_expected_shortfall_h1"):
        np.testing.assert_array_equal(more.column(f"{name}_long_99"), more.column(name))
    assert "risk" not in plain.messages()[-1].to_dict()["filter"]["forecasts"][0]
    assert plain.messages()[-1].filter.forecasts[0].risk == []


def test_a_level_does_not_depend_on_the_other_levels_or_horizons():
    few = results_with(levels=(0.975,), horizons=(20,))
    many = results_with(levels=(0.9, 0.975, 0.999))
    for name in few.layout.columns:
        np.testing.assert_array_equal(few.column(name), many.column(name))


def test_a_replay_learns_the_levels_from_bars_that_get_no_result():
    results = results_with(levels=(0.95,))
    replayed = Engine(Options(iterations=64, levels=(0.95,))).replay(results.keys, results.rows)
    assert replayed.messages() == results.last_of_each().messages()


def test_a_message_has_what_the_columns_have():
    results = results_with(levels=(0.95, 0.975))
    first, *_, last = results.messages()
    risks = last.filter.forecasts[2].risk
    assert [(r.level, r.side) for r in risks[1:3]] == [(0.95, "short"), (0.975, "long")]
    assert (
        risks[3].expected_shortfall
        == results.column("filter_expected_shortfall_h20_short_97_5")[-1]
    )
    columns = results.layout.columns
    assert [flat(last.to_dict())[c] for c in columns] == [results.column(c)[-1] for c in columns]
    assert first.filter.forecasts[0].risk[0].value_at_risk is None
    assert msgspec.json.decode(msgspec.json.encode(last), type=streamvol.Result) == last
    assert " filter_value_at_risk_h1_short_97_5=0." in plain_line(last)


@pytest.mark.parametrize("levels", [(), (0.999, 0.57, 0.975, 0.912345)])
def test_a_layout_is_read_back_from_the_journal_and_from_columns(levels):
    layout = Options(horizons=(10, 1), levels=levels).layout
    assert stored_layout(msgspec.msgpack.decode(msgspec.msgpack.encode(layout.stored()))) is layout
    assert layout_of_columns(["symbol", *layout.columns, "open"]) is layout


def test_a_backfill_and_a_report_have_the_levels(tmp_path):
    prices, flags = write_csv(tmp_path / "a.csv", market(450)), ["--levels", "0.95"]
    out, page = str(tmp_path / "out.csv"), str(tmp_path / "a.html")
    assert main(["backfill", str(prices), "--out", out, *flags]) == 0
    assert pd.read_csv(out).filter_value_at_risk_h1_short_95.iloc[-1] > 0
    assert main(["report", str(prices), "--out", page, *flags]) == 0
    assert re.search(r"95%\W+(\w+\W+){,4}short", (tmp_path / "a.html").read_text())


def test_each_level_is_breached_at_its_rate_on_a_long_simulation():
    path = sample_path(EXPOU, PAPER, 100_000, seed=5)
    frame = run(weekdays(100_000, "1700-01-01"), path.closes(), levels=(0.95, 0.975, 0.995))
    # The simulation has no leaps, for which the short side allows.
    for h, within in ((1, 0.15), (20, 0.3)):
        change = frame.change.rolling(h).sum().shift(-h)
        for level, tail in (("95", 0.05), ("97_5", 0.025), ("99_5", 0.005)):
            for side, loss in (("long", -change), ("short", change)):
                breached = loss > frame[f"filter_value_at_risk_h{h}_{side}_{level}"]
                shortfall = loss / frame[f"filter_expected_shortfall_h{h}_{side}_{level}"]
                assert breached.mean() == pytest.approx(tail, rel=within)
                assert shortfall[breached].mean() == pytest.approx(1, abs=0.06)


def test_levels_are_published_and_outlive_a_kill(tmp_path):
    bars, options = market(30), Options(levels=(0.975,))
    flags = "--levels", "0.975", "--state", tmp_path / "state"
    with Feed() as feed, Daemon("--source", feed.url, *flags) as daemon:
        daemon.ready()
        with daemon.stream() as stream:
            feed.send(as_json(bars).decode())
            assert from_stream(stream, len(bars)) == expected_results(bars, options)
        daemon.restart(signal.SIGKILL).ready()
        assert daemon.json("/api/history?symbol=A") == expected_results(bars, options)
