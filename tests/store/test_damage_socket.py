"""What comes over a daemon's socket can neither spoil its state nor hold up other commands."""

import math
import socket
from contextlib import ExitStack, contextmanager

import msgspec
import pytest

from streamvol.cli.main import main
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, PLAIN_BAR, Bars, SeriesKey, as_records
from streamvol.data.intervals import TRADES
from streamvol.service.admin.protocol import Answer, Batch, Import, Remove, address_in, framed
from streamvol.service.admin.server import MOST_CONNECTIONS
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import market, write_csv
from tests.support.waiting import PATIENCE

FIRST, SECOND = market(2)
TRADE = FIRST._replace(key=SeriesKey("T", TRADES))
END = Batch([], b"")


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(scope="module")
def daemon(state):
    with Feed() as feed, Daemon("--source", feed.url, "--state", state) as running:
        yield running.ready()


@contextmanager
def connected(state, *messages):
    with socket.socket(socket.AF_UNIX) as connection, address_in(state) as address:
        connection.settimeout(PATIENCE)
        connection.connect(address)
        if messages:
            connection.sendall(b"".join(map(framed, messages)))
        yield connection


def answer_on(connection):
    with connection.makefile("rb") as replies:
        return msgspec.msgpack.decode(replies.read(int.from_bytes(replies.read(4))), type=Answer)


def batch(*bars):
    given = Bars.of(bars)
    return Batch(given.keys, as_records(given.rows, PLAIN_BAR).tobytes())


@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        ([batch(FIRST._replace(time=-(2**63)))], "outside the years"),
        ([batch(FIRST._replace(time=EARLIEST_TIME - 1))], "outside the years"),
        ([batch(FIRST._replace(time=LATEST_TIME + 1), SECOND)], "outside the years"),
        ([batch(SECOND, FIRST)], "out of order"),
        ([batch(SECOND), batch(FIRST)], "out of order"),
        ([batch(FIRST._replace(volume=math.inf))], "infinite volume"),
        ([batch(TRADE._replace(open=1e300, high=0))], "a trade whose id"),
        ([batch(TRADE._replace(open=1))], "a trade whose id"),
        ([batch(TRADE._replace(low=-1e300))], "time of an outage"),
        ([Batch([("A", "1d")], batch(FIRST).rows[:-1])], "part of a bar"),
        ([Batch([("A", "1d"), ("A", "24h")], batch(FIRST).rows)], "one series twice"),
    ],
)
def test_a_batch_that_cannot_be_taken_is_refused_whole(daemon, state, batches, cause):
    before = daemon.json("/api/series")
    with connected(state, Import(False), batch(*market(3, "Z")), *batches, END) as connection:
        answer = answer_on(connection)
    assert cause in answer.error
    assert answer.is_input_error
    assert daemon.json("/api/series") == before


def test_a_removal_of_nothing_is_refused(daemon, state):
    with connected(state, Remove([], None)) as connection:
        assert answer_on(connection).is_input_error


def test_a_slow_import_holds_up_no_other_and_still_ends(daemon, state, tmp_path):
    prices = write_csv(tmp_path / "prices.csv", market(5, "B"))
    with connected(state, Import(False), batch(FIRST)) as slow:
        with connected(state, Remove(["NONE"], None)) as other:
            assert "no series has the symbol" in answer_on(other).error
        assert main(["series", "import", str(prices), "--state", str(state)]) == 0
        slow.sendall(framed(batch(SECOND)) + framed(END))
        assert "added 2 bars" in answer_on(slow).lines[0]


def test_past_the_limit_the_longest_idle_connection_makes_room(daemon, state):
    with ExitStack() as stack:
        idle = [stack.enter_context(connected(state)) for _ in range(MOST_CONNECTIONS)]
        with connected(state, Import(False), batch(*market(3, "C")), END) as connection:
            assert "added 3 bars" in answer_on(connection).lines[0]
        assert "did not take this one" in answer_on(idle[0]).error
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log
    daemon.start().ready()
