from streamvol.bus.links.link import Delivery
from streamvol.bus.links.memory import StreamMark
from streamvol.data.holdings import Holdings, NewHoldings
from streamvol.service.books.repeats import MESSAGES_REMEMBERED, ReceivedPositions


def is_news(received, size, book="main", is_known=True, **fields):
    message = NewHoldings(book, Holdings({"A": size}, {}))
    return received.is_news(message, Delivery("oms", [], [], **fields), is_known)


def test_a_retained_message_is_known_however_many_have_followed_it(caplog):
    received = ReceivedPositions(())
    assert is_news(received, -1, is_retained=True)
    assert not is_news(received, -1, is_retained=True)
    assert not caplog.text
    assert all(is_news(received, size) for size in range(2 * MESSAGES_REMEMBERED))
    assert not is_news(received, -1, is_retained=True)
    assert "retain every message of a book, or none" in caplog.text


def test_earlier_positions_count_when_they_are_sent_again_or_are_another_books():
    received = ReceivedPositions(())
    assert all(is_news(received, size) for size in (1, 2, 1))
    assert is_news(received, 1, "other", is_retained=True)


def test_a_stream_that_lost_its_end_takes_no_book_back_and_its_next_message_counts():
    def at(number, time, stream="here"):
        place = stream, StreamMark(number, time)
        return is_news(received, 1, is_retained=True, ends_at=place)

    received = ReceivedPositions(())
    assert at(5, 50)
    assert not any([at(5, 50), at(3, 30), at(5, 50, "renamed")])
    assert at(4, 60)


def test_made_up_names_cannot_fill_the_memory_or_crowd_out_a_real_book():
    received = ReceivedPositions(())
    for number in range(3000):
        is_news(received, 1, f"book {number}", is_known=False)
    assert len(received.notes()) == 1000
    assert is_news(received, 1)
    assert not is_news(received, 1, is_retained=True)
