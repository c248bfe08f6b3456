import json
import time

import pytest

from streamvol.bus.decoding.decode import PART
from streamvol.bus.decoding.receiver import make_decoder
from streamvol.data.bars import format_time
from tests.support.bus import bar, source_settings


def decoder(interval="1m", **form):
    settings = source_settings(url="ws://localhost", symbols=["A"], interval=interval, format=form)
    decode = make_decoder(settings).decode
    return lambda message: decode(json.dumps(message).encode())


def closes(decoded):
    return [bar.close for bar in decoded.bars]


def test_fields_come_from_the_bar_or_the_whole_message_and_the_rest_keep_our_names():
    decode = decoder(bars="rows", symbol="split($.channel, ':')[1]", close='"last price"')
    rows = [{"Time": 120, "last price": "2.5", "volume": 9}]
    (got,) = decode({"channel": "ohlc:ES", "rows": rows}).bars
    assert (got.key, got.time, got.close, got.volume) == (("ES", "1m"), 120_000_000, 2.5, 9)


def test_a_list_of_values_is_one_bar_and_a_list_of_lists_is_many():
    decode = decoder(time="[0]", close="[1]", time_unit="ms")
    assert [bar[1:3] for bar in decode([60_000, 5]).bars] == [(60_000_000, 5)]
    assert closes(decode([[120_000, 7], [60_000, 6]])) == [6, 7]


def test_a_long_snapshot_is_sorted_as_a_whole():
    newest_first = [bar(number) for number in range(PART + 10, -1, -1)]
    decoded = decoder(close="close")([{}, *newest_first, {}])
    assert closes(decoded) == list(range(100, PART + 111))
    assert len(decoded.rejections) == 2


def test_a_path_that_finds_nothing_is_named_unless_the_message_is_to_be_ignored():
    decode = decoder(bars="data", close="px", ignore="type == 'hello'")
    assert decode({"type": "hello"}).rejections == []
    assert "format.bars finds nothing" in decode({"type": "other"}).rejections[0].detail
    assert "format.close finds nothing" in decode({"data": bar(0)}).rejections[0].detail


def test_an_error_does_not_cost_the_bars_beside_it():
    decoded = decoder(bars="[?close]", error="[?oops] | [0]")([{"oops": 1}, bar(0)])
    assert (decoded.error, closes(decoded)) == ('the feed says: {"oops": 1}', [100])


@pytest.mark.parametrize(
    ("flag", "bars", "rejections"),
    [(True, 1, 0), ("1", 1, 0), (1, 1, 0), ("0", 0, 0), ("False", 0, 0), (None, 0, 1), (2, 0, 1)],
)
def test_only_a_flag_that_means_true_finishes_a_bar(flag, bars, rejections):
    decoded = decoder(closed="done")(bar(0, done=flag))
    assert (len(decoded.bars), len(decoded.rejections)) == (bars, rejections)


@pytest.mark.parametrize(
    ("interval", "end", "start"),
    [
        ("1m", "2024-03-01T10:01:00Z", "2024-03-01T10:00:00Z"),
        ("1m", "2024-03-01T10:00:59.999Z", "2024-03-01T10:00:00Z"),
        ("1mo", "2024-03-01", "2024-02-01T00:00:00Z"),
        ("3mo", "2023-12-31T16:00:00Z", "2023-09-30T16:00:00Z"),
        ("3mo", "2024-01-01T00:00:00+08:00", "2023-10-01T00:00:00Z"),
    ],
)
def test_a_time_that_marks_the_end_is_moved_to_the_start(interval, end, start):
    (got,) = decoder(interval, time_marks="end")({"time": end, "close": 1}).bars
    assert format_time(got.time) == start


def test_a_candle_from_the_future_neither_closes_the_open_one_nor_freezes_the_series():
    decode = decoder(closed_by_next=True)
    decode(bar(0, close=1))
    wrong = decode(bar(0, time=int(time.time()) + 86_400))
    assert (wrong.bars, wrong.rejections[0].reason) == ([], "future")
    assert closes(decode([bar(0, close=2), bar(1)])) == [2]
