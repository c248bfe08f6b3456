import json
import math

import pytest

from streamvol.bus.decoding.decode import PART, REASONS, Decoder
from streamvol.bus.decoding.parsing import MAX_BARS, MAX_DEPTH
from tests.support.bus import bar, source_settings

TIME = 1_148_601_600_000_000
GOOD = '{"symbol": "DJIA", "interval": "1d", "time": "2006-05-26", "close": 11278.5}'


def decode(payload, topic="", **settings):
    if not isinstance(payload, bytes):
        payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
    return Decoder(source_settings(url="mqtt://localhost", **settings)).decode(payload, topic)


def reasons(decoded):
    found = [rejection.reason for rejection in decoded.rejections]
    assert set(found) <= set(REASONS)
    return found


@pytest.mark.parametrize(
    "payload",
    [
        GOOD,
        f"[{GOOD}]",
        f"\r\n {GOOD}\n",
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.replace("11278.5", '"11278.5"'),
        GOOD.replace("11278.5", '" 1.12785e4 "'),
        GOOD.replace("close", "Close").replace("symbol", " SYMBOL"),
        GOOD.replace("DJIA", " DJIA ").replace("1d", "24H"),
        GOOD.replace("05-26", "05-26T02:00:00.000000000+02:00"),
        GOOD.replace('"2006-05-26"', "1148601600"),
        GOOD.replace('"2006-05-26"', "1148601600.0"),
        GOOD.replace('"2006-05-26"', '"1148601600000"'),
        GOOD.replace("}", ', "CLOSE": 1, "vwap": {"of": [NaN]}}'),
        GOOD.replace("}", ', "open": null, "high": "", "low": "NaN", "volume": NaN}'),
    ],
)
def test_spellings_of_one_bar_give_that_bar(payload):
    decoded = decode(payload)
    ((key, time, close, *others, _),) = decoded.bars
    assert (key, time, close, decoded.rejections) == (("DJIA", "1d"), TIME, 11278.5, [])
    assert all(map(math.isnan, others))


@pytest.mark.parametrize("case", [str.lower, str.title])
def test_optional_fields_keep_their_places(case):
    fields = {"open": 1, "high": 2, "low": 3, "volume": 4}
    (got,) = decode(bar(0) | {case(name): value for name, value in fields.items()}).bars
    assert (got.close, got.open, got.high, got.low, got.volume) == (100, 1, 2, 3, 4)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        *(
            ("11278.5", close, "bad_number")
            for close in ("true", "NaN", "-Infinity", "1e999", '"nan"', '"1_0"', '"1,5"', "[1]")
        ),
        pytest.param("11278.5", "9" * 5000, "bad_number", id="thousands of digits"),
        ("11278.5", "null", "missing_field"),
        ("}", ', "volume": false}', "bad_number"),
        ("}", ', "high": Infinity}', "bad_number"),
        *(
            ('"2006-05-26"', time, "bad_time")
            for time in ("true", "NaN", "1e300", '"26/05/2006"', '"2006-02-30"', "{}", "9" * 30)
        ),
        ('"time"', '"when"', "missing_field"),
        ('"symbol"', '"ticker"', "missing_field"),
        *(
            ('"DJIA"', symbol, "bad_symbol")
            for symbol in ('""', '"a\\nb"', '"\\ud800"', '"caf\udce9"', f'"{"x" * 129}"', "true")
        ),
        ('"1d"', '"daily"', "bad_interval"),
        ('"1d"', "60", "bad_interval"),
        (GOOD, "[]", "not_a_bar"),
        (GOOD, "7", "not_a_bar"),
    ],
)
def test_one_bad_bar_does_not_cost_its_neighbours(old, new, reason):
    payload = f"[{json.dumps(bar(0))}, {GOOD.replace(old, new)}, {json.dumps(bar(1))}]"
    decoded = decode(payload.encode(errors="surrogateescape"))
    assert ([bar.close for bar in decoded.bars], reasons(decoded)) == ([100, 101], [reason])
    assert decoded.rejections[0].excerpt.isprintable()


@pytest.mark.parametrize(
    ("payload", "reason", "cause"),
    [
        (b"", "not_json", "empty"),
        (GOOD[:-9], "not_json", "at character 68"),
        (b"\xff\xd8\xff\xe0 JFIF", "not_json", "not UTF-8"),
        (b"\xff\xfe\x00\xd8a", "not_json", "not UTF-8"),
        ("null", "not_a_bar", "JSON object"),
        ("[" * 1_000_000, "too_deep", "nested"),
        ('{"a":' * 100 + "1" + "}" * 100, "too_deep", "nested"),
        ("[" + "0," * MAX_BARS + "0]", "too_large", "250,000 bars"),
        ("[" + "[]," * 600_000 + "0]", "too_large", "arrays and objects"),
        (json.dumps(dict.fromkeys(range(1001))), "too_large", "1,000 fields"),
        (" " * (2**24 + 1), "too_large", "max_message_bytes"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_an_unusable_message_is_one_rejection_that_says_why(payload, reason, cause):
    decoded = decode(payload)
    assert (decoded.bars, reasons(decoded)) == ([], [reason])
    assert cause in decoded.rejections[0].detail
    assert len(decoded.rejections[0].excerpt) <= 203


def test_a_symbol_in_a_legacy_code_page_is_blamed_on_its_encoding():
    (rejection,) = decode(GOOD.replace("DJIA", "Nestlé").encode("cp1252")).rejections
    assert rejection.detail.endswith("is not UTF-8")


def test_the_limit_on_nesting_is_exact_and_ignores_brackets_in_text():
    def nested(depth):
        return GOOD.replace("}", f', "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}')

    assert reasons(decode(nested(MAX_DEPTH))) == []
    assert reasons(decode(nested(MAX_DEPTH + 1))) == ["too_deep"]
    assert reasons(decode(bar(0, a="\\", b='"' + "[" * 100))) == []


def test_a_close_that_is_not_positive_is_left_to_the_engine():
    assert [bar.close for bar in decode([bar(0, close=0), bar(1, close=-2)]).bars] == [0, -2]


@pytest.mark.parametrize("extra", [{}, {"note": "takes the careful path"}])
@pytest.mark.parametrize(
    ("fields", "topic", "key"),
    [
        ({"symbol": "A", "interval": "1m"}, "bars/5m/B", ("A", "1m")),
        ({"symbol": "A"}, "bars/5m/B", ("A", "5m")),
        ({}, "bars/5m/B%2FC%25", ("B/C%", "5m")),
        ({}, "bars/5m/BTC/USD", ("BTC/USD", "5m")),
        ({"symbol": "A", "interval": "1m"}, "bars/from/anywhere", ("A", "1m")),
        ({}, "bars/other", ("C", "1h")),
        ({"symbol": 7203}, "", ("7203", "1h")),
    ],
)
def test_the_bar_names_its_series_or_else_the_topic_or_else_the_settings(fields, topic, key, extra):
    message = {"time": 0, "close": 1} | fields | extra
    assert decode(message, topic, symbols=["C"], interval="1h").bars[0].key == key


def test_the_timezone_is_for_times_of_day_that_state_none():
    times = ["2006-05-25T20:00:00", "2006-05-26T00:00:00Z", "2006-05-26"]
    decoded = decode([bar(0, time=time) for time in times], timezone="America/New_York")
    assert [bar.time for bar in decoded.bars] == [TIME] * 3


def test_a_long_message_comes_in_parts_and_in_time_order():
    payload = json.dumps([bar(number) for number in range(2 * PART, -1, -1)]).encode()
    parts = list(Decoder(source_settings(url="ws://localhost")).parts(payload))
    sizes = [(len(part.bars), part.last) for part in parts]
    assert sizes == [(0, False)] * 2 + [(PART, False)] * 2 + [(1, True)]
    assert [bar.close for part in parts for bar in part.bars] == list(range(100, 2 * PART + 101))


@pytest.mark.parametrize(
    ("given", "split"), [(2, 2), (0.1, 0.1), ("1.5", 1.5), (None, 0), ("", 0), (0, 0)]
)
def test_a_split_is_read(given, split):
    assert [bar.split for bar in decode(json.loads(GOOD) | {"split": given}).bars] == [split]


@pytest.mark.parametrize("given", [-2, "2:1", True, math.inf, [2]])
def test_a_bar_whose_split_is_no_ratio_is_rejected(given):
    bars, (rejection,), *_ = decode(json.loads(GOOD) | {"split": given})
    assert (bars, rejection.reason) == ([], "bad_number")
    assert "split" in rejection.detail
