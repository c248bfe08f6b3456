import json
import math
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from streamvol.books.live import LiveBook, Progress, Request
from streamvol.books.timeline import ALWAYS
from streamvol.bus.decoding.decode import Decoder
from streamvol.bus.decoding.parsing import MAX_BARS
from streamvol.bus.decoding.positions import PositionsDecoder
from streamvol.bus.settings.tables import SourceSettings
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.book_message import BOOK_FLAGS
from streamvol.data.holdings import MAX_POSITIONS, Holdings
from streamvol.data.results import FLAGS
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.publish.encoding import outgoing
from tests.support.series import market

FOLDER = Path(__file__).parents[1] / "docs" / "schemas"
BAR, RESULT, POSITIONS, BOOK = (
    json.loads((FOLDER / f"{name}.schema.json").read_text())
    for name in ("bar", "result", "positions", "book")
)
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


@pytest.fixture(scope="module")
def of_books():
    """A book's results with no bar, with a member missing, and whole."""
    options = Options(iterations=1, levels=(0.975,))
    stored = Engine(options, threads=1).process(Bars.of(market(80, ("A", "B")))).results
    found = []
    for positions, quantities in [({}, {"X": 1}), ({"A": 1}, {"X": 1}), ({"A": 2}, {"B": -1})]:
        book = LiveBook("main", options, Progress("1d"))
        lacking = book.refit(options, [Request(1, Holdings(positions, quantities), ALWAYS)])
        book.load(lacking, stored.of_series({SeriesKey(s, "1d") for s in lacking}), False)
        found += [each.result.to_dict() for each in book.step(math.inf, limit=0.5)]
    return found


@pytest.mark.parametrize("schema", [BAR, RESULT, POSITIONS, BOOK], ids=lambda each: each["title"])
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
    assert BOOK["properties"]["flags"]["items"]["examples"] == list(BOOK_FLAGS)
    assert POSITIONS["$defs"]["sizes"]["maxProperties"] == MAX_POSITIONS


@pytest.mark.parametrize(
    ("message", "is_good"),
    [
        *((example, True) for example in POSITIONS["examples"]),
        ({"book": None, "positions": None, "quantities": {" 日経": 0, "B": -1e18}}, True),
        *(({"positions": {"A": size}}, False) for size in (None, True, "1", [1], 2e18)),
        *(({"positions": {symbol: 1}}, False) for symbol in ("", " ", "A\nB", "x" * 129)),
        *(({"book": book, "positions": {}}, False) for book in ("", " main", 7)),
        *((other, False) for other in ({}, [], {"positions": None}, {"positions": {}, "at": 1})),
    ],
)
def test_positions_are_used_if_they_fit_the_schema_and_not_otherwise(message, is_good):
    decoder = PositionsDecoder(SourceSettings(url="mqtt://localhost"))
    topic = "" if "book" in message and message["book"] is not None else "positions/main"
    assert bool(decoder.decode(json.dumps(message).encode(), topic).holdings) == is_good
    assert Draft202012Validator(POSITIONS).is_valid(message) == is_good


def test_real_results_of_books_fit(of_books):
    assert [(bool(each["time"]), each["missing"]) for each in of_books] == [
        (False, ["X"]),
        (True, ["X"]),
        (True, []),
    ]
    for result in of_books:
        Draft202012Validator(BOOK).validate(result)


def test_real_results_fit(published):
    assert {result["status"] for result in published} == {"warming", "ok"}
    assert any(result["flags"] for result in published)
    assert published[-1]["revision"] == 1
    validator = Draft202012Validator(RESULT)
    for result in published:
        validator.validate(result)


def test_every_published_field_is_described_and_required(published, of_books):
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
    check(of_books[-1], BOOK)


def test_a_result_may_gain_fields_but_not_change_them(published):
    fits = Draft202012Validator(RESULT).is_valid
    assert fits(published[-1] | {"later": 1})
    for change in ({"sigma_hat": -0.1}, {"time": 1709303400}, {"schema": 2}, {"status": "fine"}):
        assert not fits(published[-1] | change)
