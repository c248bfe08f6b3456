"""The names of releases 0.1 and 0.2, on which users' programs rely. Each list can only grow."""

import inspect
import re
from operator import attrgetter

import msgspec
import pytest

import streamvol
from streamvol.cli.main import build_parser
from streamvol.data.results import FLAGS
from streamvol.engine.options.options import Options
from streamvol.files.estimation import OPTION_NAMES
from streamvol.files.results.result_table import result_schema
from streamvol.service.daemon import REJECTION_REASONS
from streamvol.service.settings.tables import Settings
from tests.fixtures.comparison import RELEASED_FLAGS
from tests.support.daemon import Daemon
from tests.support.feed import Feed

MARKET = "calendar tick resample regular_hours day_ends"
ESTIMATION = f"params model window iterations horizons levels seed fresh_draws {MARKET}"
READING = """symbol interval timezone date_order decimal encoding time_column close_column
    symbol_column sheet returns trades"""
PYTHON_NAMES = """Estimator InputError Model Params RejectedError Result StreamvolError __version__
    estimate subscribe"""
# What may be given by position, and what only by name.
ARGUMENTS = {
    "estimate": ("data", f"threads series {ESTIMATION} {READING}"),
    "Estimator": ("", f"symbol interval timezone series {ESTIMATION}"),
    "Estimator.update": ("self time close", "open high low volume"),
    "Estimator.extend": ("self data", READING.replace("trades", "")),
    "subscribe": ("url symbols", "token username password ca certificate key"),
    "Model": ("f g h f_inverse name", ""),
    "Params": ("m alpha k drift", ""),
}
DAEMON = f"""config source feed symbol interval timezone sink listen state history threads
    history_url log_level log_format {ESTIMATION}"""
COMMAND_FLAGS = {
    "demo": "listen",
    "run": f"{DAEMON} rebuild",
    "check": DAEMON,
    "watch": "symbol json ca certificate key",
    "backfill": f"out threads scheduler config {ESTIMATION} {READING}",
    "calibrate": f"out {MARKET} {READING}",
    "report": f"out json simulated start end {ESTIMATION.replace('model', '')} {READING}",
    "simulate": "out bars symbols symbol interval params model seed",
    "replay": f"to serve rate {READING}",
    "streams": "config keep_days keep_results replicas",
    "fetch": "feed config symbol interval start end out history_url",
    "series list": "state config",
    "series remove": "state config interval",
    "series import": f"state config replace {READING}",
    "backup": "state out",
    "compile": "help",
}
LINK = "url name username password secrets tls keepalive reconnect_delay client_id mqtt_version"
SETTINGS = {
    "Settings": """listen state history threads estimation reading http archive limits log
        sources sinks series""",
    "SeriesSettings": f"match params {MARKET}",
    "EstimationSettings": ESTIMATION,
    "ReadOptions": READING,
    "HttpSettings": "token allowed_hosts allowed_origins",
    "ArchiveSettings": "roll_seconds retention_days",
    "Limits": "series clients labelled_series future_seconds backlog revise_bars",
    "LogSettings": "level format",
    "SourceSettings": f"""{LINK} feed symbols interval timezone silence max_message_bytes format
        intervals topics partitions headers steps send_pause max_symbols ping pong heartbeat
        trades rename symbol_prefix history history_url warm_bars""",
    "HistorySettings": """url headers intervals streams time_format exclusive page narrow
        latest_only next_url next_token token_parameter bars time close open high low volume
        time_unit day_zone closed last_is_open settle lag delayed error symbol_error rate_error
        too_old too_recent requests per_seconds pause ban_status ban_seconds""",
    "SinkSettings": f"{LINK} prefix status_topic retain qos",
    "FormatSettings": """bars symbol interval time close open high low volume time_unit time_marks
        closed closed_by_next close_after ignore error price size id bid ask""",
    "Step": "send expect each batch",
    "TlsSettings": "ca certificate key key_password",
    "SecretPlace": "env file",
}
RESULT = {
    "Result": """schema symbol interval time seq revision close status flags m y_hat sigma_hat
        y_smooth forecasts filter""",
    "Forecast": "h sigma abs_return",
    "FilterEstimate": "sigma sigma_lo sigma_hi sigma_annual forecasts",
    "RiskForecast": "h variance value_at_risk expected_shortfall risk",
    "LevelRisk": "level side value_at_risk expected_shortfall",
}
COLUMNS = """symbol interval time seq close status flags m y_hat sigma_hat y_smooth sigma_h7
    abs_return_h7 filter_sigma filter_sigma_lo filter_sigma_hi filter_sigma_annual
    filter_variance_h7 filter_value_at_risk_h7 filter_expected_shortfall_h7
    filter_value_at_risk_h7_long_97_5 filter_expected_shortfall_h7_long_97_5
    filter_value_at_risk_h7_short_97_5 filter_expected_shortfall_h7_short_97_5"""
REASONS = """bad_interval bad_number bad_price bad_symbol bad_time duplicate future late
    missing_field not_a_bar not_json superseded too_deep too_large too_many_revisions
    too_many_series"""
METRICS = """bars_total corrections_total history_bars_total rejected_total flagged_total
    value_at_risk_checks_total value_at_risk_breaches_total last_bar_age_seconds
    last_bar_trading_age_seconds shortest_interval_seconds series ready disk_writable build_info
    queue_depth latency_seconds stream_clients stream_clients_dropped_total link_up link_state
    link_connections_total backlog published_total filter_sigma filter_sigma_annual
    filter_value_at_risk sigma_hat series_last_bar_age_seconds parts_total outside_session_total
    sessions_lost_total session_lost_timestamp_seconds silent_series calendars_ending
    history_lacking_series history_errors_total clock_lead_seconds reloads_total
    last_reload_successful settings_awaiting_restart process_virtual_memory_bytes
    process_resident_memory_bytes process_start_time_seconds process_cpu_seconds_total
    process_open_fds process_max_fds"""
STATUS = """version ready problems series bars rejected last_bar_age_seconds sources sinks warnings
    silent_series silent"""
SOURCE_STATUS = """name state detail warnings connections last_message_age_seconds
    session_expiry_seconds sessions_lost"""


def missing(released, present):
    return set(released.split()) - set(present)


def missing_by_name(released, present):
    lost = {name: missing(text, present.get(name, ())) for name, text in released.items()}
    return {name: names for name, names in lost.items() if names}


def fields_within(kind):
    tables = msgspec.json.schema(kind)["$defs"]
    return {name: table["properties"] for name, table in tables.items()}


def test_python_names():
    assert not missing(PYTHON_NAMES, streamvol.__all__)
    assert all(getattr(streamvol, name) for name in streamvol.__all__)
    assert not missing(ESTIMATION, OPTION_NAMES)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_python_calls_still_bind(name):
    """By position and by name, with no new argument that must be given."""
    by_position, by_name = (text.split() for text in ARGUMENTS[name])
    signature = inspect.signature(attrgetter(name)(streamvol))
    assert list(signature.parameters)[: len(by_position)] == by_position
    signature.bind(*by_position, **dict.fromkeys(by_name))
    signature.bind(**dict.fromkeys([*by_position, *by_name]))


def flags_by_command(parser, prefix=""):
    found = {}
    for group in parser._subparsers._group_actions if parser._subparsers else ():
        for name, command in group.choices.items():
            flags = {flag[2:].replace("-", "_") for flag in command._option_string_actions}
            found |= {prefix + name: flags} | flags_by_command(command, f"{prefix}{name} ")
    return found


def test_commands_and_flags():
    assert not missing_by_name(COMMAND_FLAGS, flags_by_command(build_parser()))


def test_settings():
    assert not missing_by_name(SETTINGS, fields_within(Settings))


def test_fields_and_columns():
    assert not missing_by_name(RESULT, fields_within(streamvol.Result))
    layout = Options(horizons=(7,), levels=(0.975,)).layout
    assert not missing(COLUMNS, result_schema(layout, {}).names)
    archived = result_schema(layout, {}, archive=True).names
    assert not missing(f"{COLUMNS} open high low volume revision", archived)
    assert FLAGS[: len(RELEASED_FLAGS)] == RELEASED_FLAGS  # Their places are stored.
    assert not missing(REASONS, REJECTION_REASONS)


def test_routes_and_metrics():
    with Feed() as feed, Daemon("--source", feed.url) as daemon:
        daemon.ready()
        for path in ("/", "/healthz", "/api/series", "/api/rejections"):
            assert daemon.get(path)[0] == 200
        assert daemon.get("/api/history")[0] == 400
        status = daemon.json("/api/status")
        assert not missing(STATUS, status)
        assert not missing(SOURCE_STATUS, status["sources"][0])
        names = re.findall(r"^# TYPE streamvol_(\w+)", daemon.get("/metrics")[1], re.M)
    assert not missing(METRICS, names)
