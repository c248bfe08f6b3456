import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from streamvol.bus.decoding.decode import Decoder
from streamvol.bus.decoding.parsing import MAX_BARS
from streamvol.bus.settings.tables import SourceSettings
from streamvol.data.bars import Bars
from streamvol.data.results import FLAGS
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.publish.encoding import outgoing
from tests.support.series import market

FOLDER = Path(__file__).parents[1] / "docs" / "schemas"
BAR, RESULT = (json.loads((FOLDER / f"{n}.schema.json").read_text()) for n in ("bar", "result"))
PLAIN = {"symbol": "A", "interval": "1d", "time": "2024-03-01", "close": 101.25}

GOOD = {
    "symbol": ["^GSPC", "BTC/USD", "日経 225", "x" * 128],
    "interval": ["1s", "90m", "4h", "1w", "12mo"],
    "time": [
        *("2024-03-01T14:30:00Z", "2024-03-01t14:30:00.123456789z", "2024-03-01 14:30"),
        *("1901-03-01T09:30:00-05:00", 1709303400, 1709303400.5, 1709303400 * 10**9, -(2 * 10**19)),
    ],
    "close": [1, 1e-9, "101.30", "0.001"],
    "open": [None, -3, "100.5"],
    "volume": [0, None, "12"],
    "vendor_field": [{"any": ["thing"]}],
}
BAD = {
    "symbol": ["", " ", "x" * 129, "A\nB", True, ["A"]],
    "interval": ["", "0m", "daily", "1.5h", 60],
    "time": [None, "", "yesterday", "03/01/2024", True, 1e30],
    "close": [None, "NaN", "1,000", True, [1]],
    "high": ["tall", True, {}],
}


def each(values):
    return [pytest.param(PLAIN | {k: v}, id=f"{k}={v!r:.20}") for k in values for v in values[k]]


def is_used(message, changes="log"):
    decoder = Decoder(SourceSettings(url="mqtt://localhost"))
    decoded = decoder.decode(json.dumps(message).encode(), "bars/5m/B")
    results = Engine(Options(changes=changes), threads=1).process(Bars.of(decoded.bars)).results
    return len(results) == (len(message) if isinstance(message, list) else 1)


@pytest.fixture(scope="module")
def published():
    """Warming, warm, flagged and corrected results, as the daemon sends them."""
    bars = market(80, ("A", "BTC/USD é")) + market(80, interval="5m")
    bars[-20] = bars[-20]._replace(close=50 * bars[-20].close)
    del bars[-40:-35]
    bars.append(bars[-1]._replace(close=100.0))
    engines = (Engine(Options(levels=levels), threads=1) for levels in ((), (0.95, 0.9999)))
    runs = (outgoing(engine.process(Bars.of(bars)).results) for engine in engines)
    return [json.loads(result.payload) for run in runs for result in run]


@pytest.mark.parametrize("schema", [BAR, RESULT], ids=["bar", "result"])
def test_the_schemas_are_schemas(schema):
    Draft202012Validator.check_schema(schema)


@pytest.mark.parametrize("message", [*each(GOOD), *BAR["examples"]])
def test_a_bar_that_fits_the_schema_is_used(message):
    Draft202012Validator(BAR).validate(message)
    assert is_used(message)


@pytest.mark.parametrize("message", [*each(BAD), {"close": 1}, {"time": 1}, 7, [[PLAIN]]])
def test_a_bar_that_is_refused_does_not_fit(message):
    assert not is_used(message)
    assert not Draft202012Validator(BAR).is_valid(message)


@pytest.mark.parametrize("close", [0, -1.5, "0.00", "-1"])
def test_a_close_at_or_below_zero_fits_and_needs_absolute_changes(close, published):
    Draft202012Validator(BAR).validate(message := PLAIN | {"close": close})
    assert (is_used(message), is_used(message, "absolute")) == (False, True)
    result, fits = published[-1] | {"close": float(close)}, Draft202012Validator(RESULT).is_valid
    assert (fits(result), fits(result | {"changes": "absolute"})) == (False, True)


def test_the_schemas_quote_the_codes_limits_and_flags():
    assert BAR["anyOf"][1]["maxItems"] == MAX_BARS
    assert RESULT["properties"]["flags"]["items"]["examples"] == list(FLAGS)


def test_real_results_fit(published):
    assert {result["status"] for result in published} == {"warming", "ok"}
    assert any(result["flags"] for result in published)
    assert published[-1]["revision"] == 1
    validator = Draft202012Validator(RESULT)
    for result in published:
        validator.validate(result)


def test_every_published_field_is_described_and_required(published):
    def check(value, schema):
        if isinstance(value, dict):
            assert list(value) == list(schema["properties"])
            assert [name for name in value if name != "risk"] == schema["required"]
            for name in value:
                check(value[name], schema["properties"][name])
        elif isinstance(value, list):
            for item in value:
                check(item, schema["items"])

    check(published[-1], RESULT)


def test_a_result_may_gain_fields_but_not_change_them(published):
    fits = Draft202012Validator(RESULT).is_valid
    assert fits(published[-1] | {"later": 1})
    for change in ({"sigma_hat": -0.1}, {"time": 1709303400}, {"schema": 2}, {"status": "fine"}):
        assert not fits(published[-1] | change)
