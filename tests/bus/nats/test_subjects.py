from urllib.parse import unquote

from hypothesis import given
from hypothesis import strategies as st

from streamvol.bus.nats.subjects import mapping, token
from tests.support.nats import SHIPPED


@given(st.text(".*>% 2E/é", min_size=1) | st.text(min_size=1).filter(str.isprintable))
def test_a_symbol_is_one_plain_token_that_gives_the_symbol_back(symbol):
    assert not any(letter in ".*>" or letter.isspace() for letter in token(symbol))
    assert unquote(token(symbol)) == symbol


def test_the_spelling_that_feeds_rely_on():
    assert token("BRK.B *>%/é^") == "BRK%2EB%20%2A%3E%25/é^"


def test_the_mapping_in_messages_is_the_one_that_is_shipped():
    assert mapping(4) in SHIPPED.read_text()
