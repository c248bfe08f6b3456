import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomli_w

from streamvol.bus.connect import masked, open_sinks, open_sources, prepare_sinks, prepare_sources
from streamvol.bus.settings.resolve import preset_names
from streamvol.bus.settings.tables import (
    SinkSettings,
)
from streamvol.common.errors import InputError
from streamvol.common.typed_toml import convert
from tests.support.bus import source_settings

ROOT = Path(__file__).parents[2]
WS, MQTT = {"url": "ws://localhost"}, {"url": "mqtt://localhost"}
BINANCE = {"feed": "binance", "symbols": ["BTCUSDT"], "interval": "1m"}


def source_names(*tables):
    return [
        part.link.name
        for part in open_sources(prepare_sources([source_settings(**t) for t in tables]), None)
    ]


def sink_names(*tables):
    settings = [convert(table, SinkSettings, "settings") for table in tables]
    return [sink.link.name for sink in open_sinks(prepare_sinks(settings), None)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "needs url or feed"),
        ({"url": "http://me:hush@localhost"}, r"sources\[0\]: url: must start with ws://"),
        ({"url": "me:hush@localhost:1883"}, "url: must start with"),
        ({"url": "mqtt://localhost:99999"}, "url: the host or the port"),
        ({"url": "mqtt://me:hush/hush@localhost"}, "percent-encode"),
        ({"url": "mqtt://me:12/hush@localhost"}, "percent-encode"),
        ({"url": "ws://me:12/hush@localhost"}, "percent-encode"),
        ({"url": "mqtt://localhost?password=hush"}, "takes no query"),
        ({"url": "ws://"}, "no valid host"),
        ({"url": "ws://localhost/?key=${key}"}, r"url: \$\{key\} is not known"),
        (WS | {"topics": ["a"]}, "topics: has no effect on ws://"),
        (WS | {"tls": {"ca": "ca.pem"}}, "not encrypted"),
        ({"url": "wss://localhost", "tls": {"ca": "absent.pem"}}, "tls.ca: absent.pem cannot be"),
        ({"url": "wss://localhost", "tls": {"ca": __file__}}, "no PEM certificate"),
        ({"url": "wss://localhost", "tls": {"certificate": __file__}}, "not a PEM certificate"),
        (WS | {"headers": {"X": "hush\r\nY: 1"}}, "headers.X: must be one line"),
        (WS | {"password": "hush"}, "needs username"),
        (WS | {"username": "me", "password": {"env": "STREAMVOL_UNSET"}}, "UNSET is not set"),
        (WS | {"username": "me", "password": {}}, "give one of env and file"),
        (WS | {"interval": "often"}, "interval 'often' is not like"),
        (WS | {"timezone": "Mars/Olympus"}, "timezone: 'Mars/Olympus'"),
        (WS | {"symbols": ["A", "B"]}, "several are only for a feed"),
        (WS | {"silence": float("nan")}, "silence: nan is not between"),
        (WS | {"format": {"close": "a..b"}}, "format.close: 'a..b' is not JMESPath"),
        (WS | {"format": {"close": "to_numbr(a)"}}, "did you mean 'to_number'"),
        (WS | {"format": {"close": "split(a)"}}, "takes 2 arguments"),
        (WS | {"format": {"closed": "x", "closed_by_next": True}}, "not both"),
        (WS | {"format": {"close_after": 5}}, "needs closed_by_next"),
        (WS | {"steps": [{}]}, "needs send or expect"),
        (WS | {"steps": [{"expect": "["}]}, r"steps\[0\].expect"),
        (MQTT | {"topics": ["a/#/b"]}, "whole level"),
        (MQTT | {"topics": ["a/x${symbol}"]}, "whole level"),
        (MQTT | {"topics": ["$share/group/bars/#"]}, "split a series"),
        (BINANCE | {"feed": "binanse"}, "did you mean 'binance'"),
        (BINANCE | {"interval": "2m"}, "binance has no 2m bars; choose from 1s, 1m"),
        (BINANCE | {"interval": None}, "interval: binance needs one"),
        (BINANCE | {"feed": "coinbase"}, "coinbase has no 1m bars; choose from 5m$"),
        (BINANCE | {"symbols": []}, "at least one"),
        (BINANCE | {"symbols": ["BTCUSDT,ETHUSDT"]}, "holds a comma"),
        (BINANCE | {"symbols": [f"S{n}" for n in range(1025)]}, "allows 1,024"),
        (BINANCE | {"feed": "alpaca"}, "secrets.key: .* APCA_API_KEY_ID is not set"),
        (BINANCE | MQTT, "is a websocket"),
    ],
)
def test_a_wrong_source_is_refused_by_key_and_without_its_secrets(table, message, monkeypatch):
    monkeypatch.delenv("APCA_API_KEY_ID", raising=False)
    with pytest.raises(InputError, match=message) as refusal:
        source_names(table)
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([WS], r"sinks\[0\]: url: a sink is a broker"),
        ([MQTT | {"prefix": "a/#"}], "prefix: 'a/#' must be a topic"),
        ([MQTT | {"status_topic": "volatility/status"}], "under the prefix"),
        ([MQTT, {"url": "mqtt://me:hush@LOCALHOST:1883/"}], "give each a name"),
    ],
)
def test_a_wrong_sink_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        sink_names(*tables)


def test_names_are_unique_free_of_secrets_and_the_same_in_any_order():
    named = {
        "ws://localhost:80/feed (1)": {"url": "ws://me:hush@localhost/feed?a=hush"},
        "ws://localhost:80/feed (2)": {"url": "ws://me:hush@localhost/feed?b=hush"},
        "ws://[::1]:9/v3/***": {"url": "ws://[::1]:9/v3/hush0hush1hush2hush3hush4"},
        "mqtt://localhost:1883": MQTT,
        "mqtt://localhost:1883/md/#": {"url": "mqtt://localhost/md/#"},
        "binance/1m": BINANCE,
        "mine": MQTT | {"name": "mine"},
    }
    assert source_names(*named.values()) == list(named)
    assert source_names(*reversed(named.values())) == list(reversed(named))


def test_a_sink_keeps_its_name_when_its_password_changes_or_another_is_added():
    changed = {"url": "mqtt://me:new@localhost:1883"}
    assert sink_names(MQTT | {"prefix": "risk"}, changed)[1:] == sink_names(MQTT)


def test_masked_settings_are_resolved_and_hold_no_secret():
    table = {
        "url": "wss://me:hush@localhost/feed?key=hush",
        "password": "hush",
        "headers": {"X-Key": "hush", "X-Other": {"env": "OTHER"}},
        "secrets": {"token": "hush"},
        "tls": {"certificate": "me.pem", "key_password": "hush"},
        "steps": [{"send": '{"op":"login","args":["hush"]}'}, {"send": '{"key":"${token}"}'}],
    }
    settings = source_settings(**BINANCE | table)
    shown = masked(settings)
    assert "hush" not in tomli_w.dumps(shown) + repr(settings)
    assert shown["url"] == "wss://***@localhost:443/feed?***"
    assert shown["headers"] == {"X-Key": "***", "X-Other": {"env": "OTHER"}}
    assert [step["send"] for step in shown["steps"]] == ["***", '{"key":"${token}"}']
    assert (shown["format"]["closed"], shown["keepalive"]) == ("x", 20)


def test_a_users_key_replaces_only_that_key_of_a_preset():
    shown = masked(source_settings(**BINANCE, silence=0, format={"time_unit": "us"}))
    assert (shown["silence"], shown["format"]["time_unit"], shown["format"]["time"]) == (
        0,
        "us",
        "t",
    )


def test_checking_a_websocket_source_loads_no_other_protocol():
    program = (
        "import sys; from streamvol.bus.settings.tables import SourceSettings as S;"
        "assert 'numpy' not in sys.modules; from streamvol.bus.connect import prepare_sources;"
        "prepare_sources([S(url='ws://localhost')]);"
        "assert not {'paho', 'nats', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_example_is_accepted_and_every_preset_has_one(monkeypatch):
    for name in ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY", "MASSIVE_API_KEY", "FEED_TOKEN"):
        monkeypatch.setenv(name, "example")
    files = list((ROOT / "config" / "feeds").glob("*.toml"))
    assert {file.stem for file in files} >= set(preset_names())
    for text in [file.read_text() for file in files]:
        tables = tomllib.loads(text)
        if "/etc/" in text:  # Its files are not here.
            assert [masked(source_settings(**table)) for table in tables["sources"]]
        else:
            assert source_names(*tables.get("sources", ())) + sink_names(*tables.get("sinks", ()))
