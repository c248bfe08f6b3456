import json
from datetime import timedelta, timezone

import pandas as pd
import pytest

from tests.support.price_files import DAILY, every, expected, pairs, quotes, symbols, utc

RECORDS = [{"time": f"{bar.t:%F}", "close": bar.c} for bar in DAILY]
EPOCHS, CLOSES = [int(bar.t.timestamp()) for bar in DAILY], [bar.c for bar in DAILY]
FRAME = pd.DataFrame({"close": CLOSES}, pd.DatetimeIndex([bar.t for bar in DAILY], name="time"))
KLINES = [[int(bar.t.timestamp()) * 1000, *map(str, bar[1:])] for bar in DAILY]


def json_lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


SHAPES = {
    "array": json.dumps(RECORDS, indent=1),
    "lines": json_lines(RECORDS),
    "lines of batches": json_lines([RECORDS[:9], RECORDS[9:]]),
    "numbers in strings": json_lines(
        {"T": str(t), "Close": str(c)} for t, c in zip(EPOCHS, CLOSES, strict=True)
    ),
    "keys in changing case": json_lines(
        [*RECORDS[:9], *({k.upper(): v for k, v in r.items()} for r in RECORDS[9:])]
    ),
    "not a number": json_lines([*RECORDS, {"time": "2024-02-19", "close": float("nan")}]),
    "arrays": json.dumps(KLINES),
    "lines of arrays": json_lines(KLINES),
    "wrapped": json.dumps({"status": "OK", "errors": [], "data": {"results": RECORDS}}),
    "nested fields": json_lines(
        {"E": 1, "k": {"t": t, "c": c}} for t, c in zip(EPOCHS, CLOSES, strict=True)
    ),
    "columns": json.dumps({"s": "ok", "t": EPOCHS, "c": CLOSES}),
    "nested columns": json.dumps({"result": [{"timestamp": EPOCHS, "quote": [{"close": CLOSES}]}]}),
    "by date": json.dumps({"Series": {r["time"]: {"4. close": str(r["close"])} for r in RECORDS}}),
    **{
        f"pandas {how}": FRAME.to_json(orient=how, date_format="iso")
        for how in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_of_json_gives_the_clean_result(folder, shape):
    assert pairs(folder.read(SHAPES[shape], "x.json")) == expected(DAILY)


def test_symbols_may_be_keys_or_be_stated_once(folder):
    assert symbols(folder.read(json.dumps({"bars": {"A": RECORDS, "B": RECORDS}}))) == ["A", "B"]
    assert symbols(folder.read(json.dumps({"ticker": "A", "results": RECORDS}))) == ["A"]


def test_a_large_file_of_lines_keeps_its_offsets(folder):
    bars = quotes(every(timedelta(minutes=1), utc(2024, 1, 1), 25_000))
    ahead = timezone(timedelta(hours=9))
    content = json_lines(
        {"time": bar.t.astimezone(ahead).isoformat(), "close": bar.c} for bar in bars
    )
    assert len(content) > 2**20
    assert pairs(folder.read(content, timezone="Europe/London")) == expected(bars)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json_lines(RECORDS[:4]) + '{"time": "2024-\n', "line 5 is not valid JSON"),
        (json.dumps(RECORDS[:2], indent=1).replace("}\n]", "},\n]"), "line 10 is not valid JSON"),
        ('{"Note": "Our standard rate limit is 25 requests a day"}', "rate limit"),
        (json.dumps({"daily": RECORDS, "weekly": RECORDS}), "several tables"),
        ("[" * 100_000, "nested too deeply"),
        ("[]", "no rows"),
    ],
    ids=range(6),
)
def test_json_without_one_table_of_bars_is_refused_with_the_cause(folder, content, cause):
    assert cause in folder.refusal(content)
