import io
import re

import pandas as pd
import pytest

from streamvol.common.errors import InputError
from streamvol.files.frames import read_frame
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import DAILY, expected, lines, pairs, symbols, text


def with_twins(header, own, twin, count):
    """AAA, BBB, and a few rows of something else that is also called AAA."""
    return [
        *lines(header, f"AAA,{own},{{t:%F}},{{c}}"),
        *lines("", f"BBB,{own},{{t:%F}},{{o}}"),
        *lines("", f"AAA,{twin},{{t:%F}},{{h}}", DAILY[-count:]),
    ]


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize(
    ("column", "own", "twin"),
    [("SERIES", "EQ", "N5"), ("publisher_id", "39", "40"), ("Trading venue", "XNYS", "XNAS")],
)
def test_the_column_that_tells_rows_apart_is_named_with_a_way_out(folder, column, own, twin, count):
    content = with_twins(f"SYMBOL,{column},DATE,CLOSE", own, twin, count)
    refusal = folder.refusal(content)
    assert repr(column) in refusal
    prices = folder.read(content, symbol_column=refusal.split("--symbol-column ")[1])
    assert symbols(prices) == [f"AAA {own}", f"BBB {own}", f"AAA {twin}"]
    assert pairs(prices, f"AAA {own}") == expected(DAILY)


def test_a_symbol_that_has_no_twin_can_still_be_picked(folder):
    content = with_twins("SYMBOL,SERIES,DATE,CLOSE", "EQ", "N5", 2)
    assert symbols(folder.read(content, symbol="BBB")) == ["BBB"]


def test_frames_and_streams_are_held_to_the_same_rule(folder):
    content = "\n".join(with_twins("SYMBOL,SERIES,DATE,CLOSE", "EQ", "N5", 2))
    frame = pd.read_csv(io.StringIO(content)).sort_values("DATE", ignore_index=True)
    with pytest.raises(InputError, match='symbol_column="SYMBOL,SERIES"'):
        read_frame(frame, ReadOptions())
    with pytest.raises(InputError, match="SYMBOL,SERIES"):
        stream_prices([folder.write(frame.to_parquet(), "a.parquet")], ReadOptions())


def test_a_correction_is_not_a_series_for_having_its_own_row_number(folder):
    corrected = DAILY[3]._replace(c=5.5)
    prices = folder.read(text("row,Date,Close", "{n},{t:%F},{c}", [*DAILY, corrected]))
    assert pairs(prices) == expected([*DAILY[:3], corrected, *DAILY[4:]])


def test_an_archive_may_rewrite_earlier_times_in_any_order(folder):
    start = pd.Timestamp("2024-01-02", tz="UTC")
    hours = [*range(30), *range(18, 30), *range(18, 30)]  # Each step back is as a 12-hour clock's.
    frame = pd.DataFrame({"time": [start + pd.Timedelta(hours=hour) for hour in hours]})
    frame = frame.assign(close=100.5 + frame.index, revision=frame.index // 30, symbol="A")
    frame["status"] = ["warming"] * 30 + ["ok"] * 24
    path = folder.write(frame.to_parquet(), "archive.parquet")
    [bars] = stream_prices([path], ReadOptions())
    assert bars.rows["close"].tolist() == frame.groupby("time")["close"].last().tolist()


def test_no_count_in_a_refusal_exceeds_the_rows(folder):
    content = text("Date,A,B,D", "{t:%F},{n}.5,{n}.25,{n}.75", DAILY * 2)
    assert re.search(r": 50% of its prices", folder.refusal(content))


def test_an_id_of_unknown_name_is_found(folder):
    content = lines("firm,Date,quote", "11,{t:%F},{c}") + lines("", "12,{t:%F},{o}")
    assert folder.refusal(content).endswith("--symbol-column firm")
    assert pairs(folder.read(content, symbol_column="firm"), "11") == expected(DAILY)
