import json
import math
import re
from datetime import datetime

import pytest
import yaml

from streamvol.engine.sessions.open_time import trading_ago, trading_seconds
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto
from tests.support.prometheus import SHIPPED, Prometheus, promtool
from tests.support.series import as_json, market

RULES = [
    rule
    for group in yaml.safe_load((SHIPPED / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
]
ALERTS = {rule["alert"] for rule in RULES if "alert" in rule}
# As Grafana fills them in when the dashboard is first opened.
VARIABLES = {"$instance": ".+", "$symbol": ".+", "$__rate_interval": "1m", "$__range": "3h"}
UNITS = {"percentunit": "A", "suffix: pts": 'B "quoted" \\ é'}
HOUR = 3600


def filled(expression):
    return re.sub(r"\$\w+", lambda found: VARIABLES[found[0]], expression)


@pytest.fixture(scope="module")
def bars():
    return market(200, ("A", 'B "quoted" \\ é'), "5m")


@pytest.fixture(scope="module")
def feed():
    with Feed() as running:
        yield running


@pytest.fixture(scope="module")
def daemon(feed, bars, tmp_path_factory):
    config = tmp_path_factory.mktemp("settings") / "streamvol.toml"
    config.write_text(
        '[estimation]\nlevels = 0.975\n[[series]]\nmatch = "B*"\nchanges = "absolute"\n'
        '[[books]]\nname = "main"\ninterval = "5m"\npositions = {A = 1e6}\nlimit = 1e6\n'
    )
    with (
        Mosquitto(tmp_path_factory.mktemp("broker")) as broker,
        Daemon("--config", config, "--source", feed.url, "--sink", broker.url) as running,
    ):
        running.ready()
        feed.send(as_json(bars[:200]))
        running.reaches(200, "published_total")
        running.reaches(1, "book_value_at_risk")
        yield running


def test_promtool_passes_the_configuration():
    promtool("check", "config", "--lint-fatal", "prometheus.yml")


def test_every_alert_fires_in_a_passing_unit_test():
    promtool("test", "rules", "alerts.test.yml")
    tests = yaml.safe_load((SHIPPED / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == ALERTS


def test_promtool_passes_the_live_metrics(daemon):
    assert promtool("check", "metrics", text=daemon.get("/metrics")[1]) == ""


def test_the_manual_says_what_to_do_about_every_alert(deploy):
    page = (deploy.parent / "docs" / "guides" / "monitoring.md").read_text()
    assert set(re.findall(r"^\| `(Streamvol\w+)`", page, re.MULTILINE)) == ALERTS


def test_prometheus_scrapes_it_and_every_query_returns_data(deploy, daemon, feed, bars, tmp_path):
    dashboard = json.loads((deploy / "grafana" / "dashboard.json").read_text())
    queries = [t["expr"] for panel in dashboard["panels"] for t in panel.get("targets", ())]
    assert len(queries) > 20
    with Prometheus(tmp_path, f"127.0.0.1:{daemon.port}") as prometheus:
        daemon.until(lambda: prometheus.query("streamvol_bars_total"), "a scrape")
        feed.send(as_json(bars[200:]))
        everything = "streamvol_bars_total == 400 and on () streamvol_published_total >= 400"
        daemon.until(lambda: prometheus.query(everything), "a second scrape")

        for query in queries:
            values = [value for _, value in prometheus.query(filled(query))]
            assert values, query
            assert all(map(math.isfinite, values)), query
        for panel in dashboard["panels"]:  # No panel shows points as a percentage, or the reverse.
            unit = panel.get("fieldConfig", {}).get("defaults", {}).get("unit")
            for target in panel.get("targets", ()) if unit in UNITS else ():
                shown = {
                    labels.get("symbol") for labels, _ in prometheus.query(filled(target["expr"]))
                }
                assert shown - {None} <= {UNITS[unit]}, panel["title"]
        for variable in dashboard["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert prometheus.api(f"label/{label}/values", **{"match[]": filled(series)})
        assert set(prometheus.api("label/symbol/values")) == {bar.key.symbol for bar in bars}

        # The unit tests of the alerts make their own series, so a wrong name would pass them.
        used = {name for rule in RULES for name in re.findall(r"(?<!:)streamvol_\w+", rule["expr"])}
        assert used <= set(prometheus.api("label/__name__/values"))
        raised = {each["labels"]["alertname"] for each in prometheus.api("alerts")["alerts"]}
        assert raised <= {"StreamvolBookStalled"}  # The bars are years old.


def test_the_stale_alert_counts_only_trading_time():
    thursday_noon = 1711645200  # 13:00 in New York, the day before Good Friday 2024.
    monday = thursday_noon + 4 * 24 * HOUR
    assert trading_seconds("XNYS", thursday_noon, monday) == 3 * HOUR + 3.5 * HOUR
    assert trading_seconds("XNYS", thursday_noon + 4 * HOUR, monday - 4 * HOUR) == 0
    assert trading_seconds(None, thursday_noon, monday) == 96 * HOUR
    assert trading_ago("XNYS", monday, 6.5 * HOUR) == thursday_noon
    assert trading_ago("XNYS", monday - 4 * HOUR, HOUR) == thursday_noon + 2 * HOUR
    assert trading_ago(None, monday, 96 * HOUR) == thursday_noon


@pytest.mark.parametrize("calendar", ["XSHG", "XBOM"])
def test_past_a_calendars_end_its_usual_hours_carry_on(calendar):
    def open_in_week(monday):
        start = datetime.fromisoformat(f"{monday}T00:00Z").timestamp()
        return trading_seconds(calendar, start, start + 7 * 24 * HOUR)

    assert open_in_week("2035-06-04") == open_in_week("2024-06-03")
