"""The market's two alerts, given the metrics that real results make."""

import numpy as np
import pandas as pd
import yaml

import streamvol
from tests.support.frames import NEW_YORK, rhythm, session_times, walk, weekdays
from tests.support.prometheus import SHIPPED, promtool

STEP = pd.Timedelta("5min")  # Prometheus takes a sample for the present for this long.
ZONES = {"green": 0, "yellow": 1, "red": 2}


def check_alerts(folder, results, first, last, firing):
    """Scrape the results from `first` to `last`, and say which alerts fire at some time."""
    scrapes = pd.date_range(first, last, freq=STEP, tz=NEW_YORK).tz_convert("UTC")
    latest = results.set_index("end").reindex(scrapes, method="ffill")
    latest["backtest_zone"] = latest.backtest_zone.map(ZONES)
    names = ("filter_sigma_annual_adjusted", "backtest_breaches", "backtest_zone")
    series = [
        {"series": f'streamvol_{name}{{symbol="A"}}', "values": " ".join(map(str, latest[name]))}
        for name in names
    ]
    seconds = int((scrapes[-1] - scrapes[0]).total_seconds())
    alerts = 'ALERTS{alertstate="firing", symbol="A"}'
    fired = f"group by (alertname) (last_over_time({alerts}[{seconds}s]))"
    wanted = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
    case = {"expr": fired, "eval_time": f"{seconds}s", "exp_samples": wanted}
    test = {"interval": "5m", "input_series": series, "promql_expr_test": [case]}
    rules = {"rule_files": [str(SHIPPED / "alerts.yml")], "evaluation_interval": "5m"}
    (folder / "test.yml").write_text(yaml.safe_dump(rules | {"tests": [test]}))
    promtool("test", "rules", str(folder / "test.yml"))


def simulated(last_day_times=1):
    times = session_times(weekdays(40, "2024-01-02"))
    sigmas = rhythm(times)
    sigmas[-50:] *= last_day_times
    return streamvol.estimate(pd.Series(walk(sigmas), times), iterations=1)


def test_a_calm_market_with_loud_nights_raises_neither(tmp_path):
    check_alerts(tmp_path, simulated(), "2024-02-19", "2024-02-27", [])


def test_a_loud_afternoon_is_a_spike(tmp_path):
    check_alerts(tmp_path, simulated(4), "2024-02-19", "2024-02-27", ["StreamvolVolatilitySpike"])


def test_one_daily_series_that_keeps_crashing_has_too_many_breaches(tmp_path):
    closes = walk(np.full(300, 0.01)) * 0.93 ** (np.arange(300) // 20)
    results = streamvol.estimate(pd.Series(closes, weekdays(300, "2023-01-02")), iterations=1)
    check_alerts(tmp_path, results, "2024-02-26", "2024-02-26 01:00", ["StreamvolTooManyBreaches"])


def test_spy_has_a_spike_on_2025_10_10_and_none_in_the_weeks_before(tmp_path, market_data):
    results = streamvol.estimate(
        market_data / "intraday" / "spy_5min_tradingview.csv.gz", iterations=1
    )
    check_alerts(tmp_path, results, "2025-09-17", "2025-10-10 10:30", [])
    check_alerts(tmp_path, results, "2025-10-02", "2025-10-10 11:30", ["StreamvolVolatilitySpike"])
