import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.bus.settings.topics import TopicReader, series_topic, subscription
from streamvol.data.bars import SeriesKey


@given(st.text("/+#%2F5 é$^.", min_size=1))
def test_any_symbol_survives_the_trip_through_one_level(symbol):
    topic = series_topic("bars", SeriesKey(symbol, "1d"))
    assert (topic.count("/"), {"+", "#"} & set(topic)) == (2, set())
    assert TopicReader([]).read(topic) == (symbol, "1d")


def test_characters_that_a_level_can_hold_are_left_alone():
    assert series_topic("volatility", SeriesKey("^EUR=X é.B", "1d")) == "volatility/1d/^EUR=X é.B"


@pytest.mark.parametrize(
    ("pattern", "subscribed", "topic", "named"),
    [
        ("md/${symbol}/ohlc", "md/+/ohlc", "md/ES/ohlc", ("ES", None)),
        ("+/${interval}/${symbol}/#", "+/+/+/#", "cme/5m/ES/a/b", ("ES", "5m")),
        ("a.b/${symbol}", "a.b/+", "axb/ES", (None, None)),
    ],
)
def test_placeholders_are_wildcards_that_name_the_series(pattern, subscribed, topic, named):
    assert (subscription(pattern), TopicReader([pattern]).read(topic)) == (subscribed, named)
