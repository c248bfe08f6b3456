import json
from dataclasses import replace

import numpy as np
import pytest

from streamvol.analysis import rivals
from streamvol.analysis.calibration import calibrate
from streamvol.analysis.report import page, series
from streamvol.analysis.report.document import to_json
from streamvol.common.errors import InputError
from streamvol.data.intervals import DAY
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import PAPER_PARAMS
from streamvol.model.models import EXPOU, Params
from streamvol.model.simulation import sample_path
from tests.support.book_files import related_yields
from tests.support.paths import MILD, QUICK, closes_of, daily_bars, session_bars

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

IN_POINTS = replace(QUICK, changes="absolute")
TWO_PRICES = 100.0 + np.arange(800) % 2


@pytest.fixture(autouse=True)
def without_garch(monkeypatch):
    """Refitting it would take most of the time here."""
    monkeypatch.setattr(rivals, "has_garch", lambda: False)


def numbers(bars, options=QUICK):
    document = json.loads(to_json(series.series_report(bars, options)))
    return document | {"values": {k: row["value"] for k, row in document["findings"].items()}}


def test_a_known_volume_law_and_a_known_memory_are_found():
    path = sample_path(EXPOU, MILD, 30_000, 0)
    bars = daily_bars(path.closes(), volume=1e6 * path.sigma ** (1 / 0.4))
    found = numbers(bars)
    values = found["values"]
    assert values["volume_exponent"] == pytest.approx(0.4, abs=0.03)
    assert values["return_volume_exponent"] == pytest.approx(0.4, abs=0.03)
    assert values["y_variance"] == pytest.approx(path.y.var(), abs=0.02)
    assert values["y_hat_variance"] > values["y_variance"] + 0.4
    assert values["gamma_0"] > values["gamma_5"] > values["gamma_20"] > values["gamma_100"]
    assert values["gamma_1000"] == pytest.approx(0, abs=0.05)
    assert values["alpha"] == calibrate(bars, QUICK).fits.expou.alpha
    assert found["left_out"] == {
        "GARCH": "it needs the arch package, which the 'garch' extra installs"
    }


def test_a_hundred_bars_give_paths_and_a_reason_for_all_else():
    found = numbers(daily_bars(closes_of(100)))
    assert {"price", "volatility", "filter_band"} <= set(found["plots"])
    assert found["findings"] == {}
    reasons = found["left_out"]
    assert reasons.pop("Volume") == "the series has no volume"
    assert len(reasons) == 8
    assert all(reason.endswith(("has 90", "has 89")) for reason in reasons.values())


def test_a_horizon_too_long_for_the_series_is_left_out_alone():
    found = numbers(daily_bars(closes_of(900), volume=5.0))
    assert {"The slope γ(1000)", "Coverage at 100 bars"} <= set(found["left_out"])
    assert found["left_out"]["Volume"] == "the volume hardly varies"
    assert [row["h"]["value"] for row in found["tables"]["coverage"]] == [1, 5, 20]


def test_breaches_in_the_plot_are_returns_below_the_limit_of_the_bar_before():
    closes = closes_of(400)
    closes[350:] *= 0.9
    returns, risk, breaches = numbers(daily_bars(closes))["plots"]["value_at_risk"]["layers"]
    assert returns["y"][350] == pytest.approx(100 * np.log(closes[350] / closes[349]))
    assert returns["x"][350] in breaches["x"]
    assert risk["y"][351] < risk["y"][350]


def test_the_headlines_are_the_last_result_and_its_risk_at_each_level():
    bars, options = daily_bars(closes_of(60)), replace(QUICK, horizons=(1, 10), levels=(0.95,))
    found = json.loads(to_json(series.series_report(bars, options)))
    last = Engine(options).process(bars).results.messages()[-1].filter
    day, fortnight = last.forecasts
    assert {name: one["value"] for name, one in found["headlines"].items()} == {
        "volatility": last.sigma_annual,
        "value_at_risk": day.value_at_risk,
        "expected_shortfall": day.expected_shortfall,
    }
    row = found["tables"]["risk_ahead"][-1]
    assert (row["Bars ahead"]["value"], row["Level"]) == (10, "95% short")
    assert row["Value at risk"]["value"] == fortnight.risk[1].value_at_risk
    assert row["Volatility"]["value"] ** 2 == pytest.approx(fortnight.variance)


def test_the_page_shows_shares_of_the_position_and_the_json_keeps_log_returns(monkeypatch):
    closes = np.exp(np.random.default_rng(0).normal(0, 0.08, 300).cumsum())
    report = series.series_report(daily_bars(closes), replace(QUICK, levels=(0.99,)))
    found, drawn = json.loads(to_json(report)), {}
    monkeypatch.setattr(page, "draw", lambda plot, size: drawn.update({plot.name: plot}) or b"")
    html = page.to_html(report).decode()

    long, short = (row["Expected shortfall"] for row in found["tables"]["risk_ahead"][-2:])
    assert long["share"] < 1 < long["value"]
    assert long["share"] == pytest.approx(1 - np.exp(-long["value"]))
    assert short["share"] == pytest.approx(np.exp(short["value"]) - 1)
    assert f"<td>{long['share']:.1%}</td>" in html
    assert f"<td>{short['share']:.1%}</td>" in html
    headline = found["headlines"]["value_at_risk"]
    assert f"<b>{1 - np.exp(-headline['value']):.1%}</b>" in html

    for name in ("breaches", "value_at_risk"):
        saved, (returns, risk, _) = found["plots"][name], drawn[name].layers
        assert saved["y_label"] == "Log return, %" != drawn[name].y_label
        assert saved["layers"][0]["y"][-1] == pytest.approx(100 * np.log(closes[-1] / closes[-2]))
        assert returns.y[-1] == pytest.approx(100 * (closes[-1] / closes[-2] - 1))
        assert 1 + risk.y[-1] / 100 == pytest.approx(np.exp(saved["layers"][1]["y"][-1] / 100))


@pytest.mark.parametrize(
    ("falls", "zone", "verdict"), [(0, "Green", "Passed"), (12, "Red", "Too many breaches")]
)
def test_the_backtest_counts_losses_past_the_value_at_risk_of_the_bar_before(falls, zone, verdict):
    closes = closes_of(600)
    for fall in range(falls):
        closes[360 + 20 * fall :] *= 0.5 if fall == 5 else 0.8  # One is large enough for a stray.
    found = numbers(bars := daily_bars(closes))
    risk = Engine(QUICK).process(bars).results.column("filter_value_at_risk_h1")
    breaches = -np.diff(np.log(closes)) > risk[:-1]
    counts = [row["Breaches"]["value"] for row in found["tables"]["backtest"]]
    assert counts == [breaches[-250:].sum(), breaches.sum()]
    assert len(found["plots"]["breaches"]["layers"][2]["x"]) == counts[0]
    assert len(found["plots"]["value_at_risk"]["layers"][2]["x"]) == breaches[-500:].sum()
    headlines = found["headlines"]
    assert (headlines["basel_zone"]["text"], headlines["coverage_test"]["text"]) == (zone, verdict)


def test_intraday_bars_give_every_finding_without_their_daily_pattern():
    found = numbers(session_bars(60, Params(0.001, 0.005, 0.04)))
    assert None not in found["values"].values()
    assert found["values"]["y_variance_by_moments"] < 0.3
    assert found["findings"]["m"]["paper"].endswith("a day")


@pytest.mark.parametrize(
    "closes",
    [
        pytest.param(1.001 ** np.arange(800), id="steady growth"),
        pytest.param(2.0 ** np.arange(-400, 400), id="doubling"),
        pytest.param(TWO_PRICES, id="two prices"),
        pytest.param(np.r_[np.full(900, 100.0), closes_of(300)], id="flat start"),
        pytest.param(np.repeat(closes_of(800), [1] * 799 + [1200]), id="flat end"),
        pytest.param(np.round(closes_of(1500) / 5), id="mostly zeros"),
    ],
)
def test_odd_prices_give_a_report_with_no_numerical_warning(closes):
    assert numbers(daily_bars(closes))["values"]["y_hat_variance"] >= 0


def test_returns_of_one_size_have_no_autocorrelation():
    found = numbers(daily_bars(TWO_PRICES))
    assert found["values"]["return_memory"] is None
    assert found["left_out"]["The autocorrelation of ln|r|"] == "it does not vary"
    drawn = [layer["label"] for layer in found["plots"]["autocorrelation"]["layers"]]
    assert drawn == ["Search Ŷ", "Deconvolution"]


@pytest.mark.parametrize("closes", [TWO_PRICES, 1.001 ** np.arange(800)])
def test_a_constant_estimate_has_no_distribution_and_no_slopes(closes):
    found = numbers(daily_bars(closes), replace(QUICK, params=PAPER_PARAMS))
    assert found["left_out"]["The distribution of Ŷ"] == "Ŷ does not vary"
    assert found["left_out"]["Predictive slopes"] == "the 5-bar mean of Ŷ does not vary"
    assert found["values"]["y_hat_memory"] is None


def test_returns_that_are_equally_far_from_the_drift_give_no_parameters():
    found = numbers(daily_bars(np.exp(np.cumsum([0.01, 0.03] * 400))))
    assert found["left_out"]["Parameters"].endswith("equally far from the drift")


def test_a_volume_that_differs_by_rounding_has_no_exponent():
    found = numbers(daily_bars(closes_of(400), volume=1 + 1e-15 * np.arange(400)))
    assert found["left_out"]["Volume"] == "the volume hardly varies"


@pytest.mark.parametrize("closes", [closes_of(15), np.ones(500), -np.ones(50)])
def test_a_series_with_next_to_no_moves_is_refused(closes):
    with pytest.raises(InputError, match="A 1d: too short for a report"):
        numbers(daily_bars(closes))


def test_past_the_limit_the_earliest_bars_are_left_out(monkeypatch):
    monkeypatch.setattr(series, "MOST_BARS", 100)
    found = numbers(daily_bars(closes_of(130)))
    assert found["left_out"]["The first 30 bars"] == "a report takes the last 100"
    assert found["plots"]["price"]["layers"][0]["x"][0] == "1970-01-31T00:00:00Z"


def test_a_report_in_points_ignores_the_level_and_follows_the_scale():
    closes = related_yields(900).Y2.to_numpy()
    closes = np.round(1000 * closes)  # Whole numbers, so that no sum is rounded.
    assert closes.min() < 0 == closes[450]
    found, moved = (numbers(daily_bars(each), IN_POINTS) for each in (closes, 4 * closes + 9000))
    assert found["warnings"] == []
    assert "The filter beside its rivals" not in found["left_out"]
    assert found["values"]["band_coverage"] > 0.7
    assert moved["values"] == pytest.approx(found["values"] | {"m": 4 * found["values"]["m"]}, 1e-3)
    risk = found["headlines"]["value_at_risk"]["value"]
    assert moved["headlines"]["value_at_risk"]["value"] == pytest.approx(4 * risk)


def test_the_plots_of_a_series_in_points_are_drawn_in_points():
    closes = related_yields(300).Y2.to_numpy()
    report = series.series_report(bars := daily_bars(closes), IN_POINTS)
    plots = {plot.name: plot.as_shown() for plot in report.plots()}
    results = Engine(IN_POINTS).process(bars).results
    assert [name for name, plot in plots.items() if "%" in plot.y_label] == []
    assert plots["price"].y_axis == "linear"
    for name in ("breaches", "value_at_risk"):
        changes, risk, _ = plots[name].layers
        assert changes.y[-1] == pytest.approx(closes[-1] - closes[-2])
        assert risk.y[-1] == -results.column("filter_value_at_risk_h1")[-2]
    for name, column in (("annual_volatility", "sigma_annual"), ("filter_band", "sigma")):
        assert plots[name].layers[0].y[-1] == pytest.approx(results.column(f"filter_{column}")[-1])


@pytest.mark.parametrize(
    ("floor", "warning"), [(-np.inf, "closes of zero or less"), (0.001, "so near zero")]
)
def test_a_yield_in_log_returns_is_told_of_absolute_changes(floor, warning):
    closes = related_yields(600).Y2.to_numpy()
    closes = closes if floor < 0 else np.abs(closes) + floor
    warnings = numbers(daily_bars(closes))["warnings"]
    assert warning in warnings[0]
    assert "--changes absolute" in warnings[0]


def test_louder_bars_before_the_start_leave_the_estimates_centred():
    logs = np.log(closes_of(3000))
    closes = np.exp(np.r_[10 * (logs[:2000] - logs[2000]), logs[2000:] - logs[2000]])
    found = json.loads(to_json(series.series_report(daily_bars(closes), QUICK, 2000 * DAY)))
    fitted = found["plots"]["distribution"]["layers"][3]
    assert fitted["x"][np.argmax(fitted["y"])] == pytest.approx(0, abs=0.3)
