import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.bus.decoding.receiver import make_decoder
from streamvol.bus.settings.resolve import resolve_source
from streamvol.data.holdings import MAX_POSITIONS, NOTHING, Holdings, NewHoldings
from tests.support.bus import source_settings

SIZE = "7654321"
GOOD = f'{{"book": "main", "positions": {{"A": {SIZE}}}}}'


def decode(message, topic="", **table):
    settings = source_settings(**{"url": "mqtt://localhost", "positions": True} | table)
    payload = message if isinstance(message, str | bytes) else json.dumps(message)
    payload = payload.encode() if isinstance(payload, str) else payload
    return make_decoder(resolve_source(settings)).decode(payload, topic)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_message_may_hold_money_and_units(encoding):
    message = {"book": "é", "positions": {"A": 1e6, " B ": -2, "C": 0}, "quantities": {"A": 3}}
    decoded = decode(json.dumps(message, ensure_ascii=False).encode(encoding))
    assert decoded.holdings == [NewHoldings("é", Holdings({"A": 1e6, "B": -2}, {"A": 3}))]
    assert decoded.bars == decoded.rejections == []


@pytest.mark.parametrize("key", ["positions", "quantities"])
def test_an_empty_mapping_empties_the_book(key):
    assert decode({key: {}}, "positions/main").holdings == [NewHoldings("main", NOTHING)]


@pytest.mark.parametrize(
    ("topics", "topic", "given", "book"),
    [
        ([], "positions/a%2Fb", None, "a/b"),
        ([], "positions/main", "main", "main"),
        ([], "positions", "main", "main"),
        ([], "positions/desk/all", "main", "main"),
        (["oms/${book}/+"], "oms/main/eod", None, "main"),
        (["oms/#"], "oms/other", "main", "main"),
    ],
)
def test_the_book_is_named_by_the_message_or_its_topic(topics, topic, given, book):
    decoded = decode({"book": given, "positions": {}}, topic, topics=topics)
    assert decoded.holdings == [NewHoldings(book, NOTHING)]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (GOOD.replace("main", "other"), "book 'main': the message on its topic is for 'other'"),
        (GOOD.replace('"main"', SIZE), "book must be a name"),
        (GOOD.replace("positions", "postions"), "did you mean 'positions'?"),
        (GOOD.replace("}}", f'}}, "cash": {SIZE}}}'), "'cash' is not known"),
        (GOOD.replace("}}", ', "A": 1}}'), "'A' is given twice"),
        (GOOD.replace("}}", ', "A ": 1}}'), "'A' is given twice"),
        (GOOD.replace("}}", '}, "positions": {}}'), "'positions' is given twice"),
        (GOOD.replace(SIZE, f'"{SIZE}"'), "'A' must be a number"),
        (GOOD.replace(SIZE, f"[{SIZE}]"), "'A' must be a number"),
        (GOOD.replace(SIZE, f"{SIZE}e400"), "'A' must be a number"),
        (GOOD.replace(SIZE, SIZE * 1000), "'A' must be a number"),
        (GOOD.replace("}}", ', "B": NaN}}'), "'B' must be a number"),
        (GOOD.replace("}}", ', "B": null}}'), "'B' must be a number"),
        (GOOD.replace('"A"', '"\\ud800"'), "printable"),
        (f'{{"positions": [["A", {SIZE}]]}}', "must map each symbol"),
        ('{"book": "main"}', "needs positions or quantities"),
        ('{"positions": null}', "needs positions or quantities"),
        (f"[{GOOD}]", "one JSON object"),
        (SIZE, "one JSON object"),
        (GOOD[:-1], "not JSON"),
        ("", "empty"),
        ("[" * 5000 + SIZE, "nested"),
        (GOOD + " " * 2**20, "max_message_bytes"),
        ({"positions": {f"S{n}": 7654321 for n in range(MAX_POSITIONS + 1)}}, "20,000 symbols"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_message_changes_nothing_and_is_explained_without_a_size(message, cause):
    decoded = decode(message, "positions/main", max_message_bytes=2**20)
    (rejection,) = decoded.rejections
    assert not decoded.holdings
    assert rejection.reason == "bad_positions"
    assert cause in rejection.detail
    assert SIZE[:4] not in rejection.detail + rejection.excerpt


def test_a_message_needs_a_book_from_somewhere():
    assert "names no book" in decode({"positions": {}}).rejections[0].detail


@given(st.integers(0, len(GOOD)), st.integers(0, 3), st.binary(max_size=3))
def test_no_damage_raises(start, length, put):
    decoded = decode(GOOD.encode()[:start] + put + GOOD.encode()[start + length :])
    assert len(decoded.holdings) + len(decoded.rejections) == 1


@pytest.mark.parametrize("table", [{}, {"trades": True}, {"format": {"bars": "data"}}])
@pytest.mark.parametrize(
    "message",
    [
        GOOD,
        GOOD[:-1],
        f"[{GOOD}]",
        json.dumps(GOOD),
        GOOD.replace('"', "'").replace("positions", "quantities"),
        f'{{"schema":1,"book":"main","gross":{SIZE}}}',
    ],
)
def test_a_books_message_that_strays_among_bars_shows_no_size(message, table):
    (rejection,) = decode(message, positions=False, **table).rejections
    assert "positions = true" in rejection.detail
    assert SIZE not in rejection.detail + rejection.excerpt
