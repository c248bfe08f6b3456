"""The streams on a server: one for each partition of the bars, one for the results, two for books.

Those of books may be absent, and nothing needs them until there is a book.
"""

import re
from collections.abc import Iterator

from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import NO_STREAMS, REQUEST_TIMEOUT, connected
from streamvol.bus.nats.subjects import BARS, PARTITIONS, POSITIONS, RESULTS, RISK

FORMAT = 1
RESULT_STREAM = "STREAMVOL_RESULTS"
RISK_STREAM = "STREAMVOL_RISK"
POSITION_STREAM = "STREAMVOL_POSITIONS"

# Each one's root, and how many messages it keeps of a book. They can be a megabyte long.
BOOK_STREAMS = {RISK_STREAM: (RISK, 1000), POSITION_STREAM: (POSITIONS, 100)}

_DESCRIPTION = re.compile(r"streamvol format ([0-9]{1,9})(?:, partitions ([0-9]{1,4}))?")


def jetstream(client: Client) -> JetStreamContext:
    return client.jetstream(timeout=REQUEST_TIMEOUT)


def bar_stream(partition: int) -> str:
    return f"STREAMVOL_BARS_{partition}"


def new_streams(partitions: int, results_kept: int) -> Iterator[api.StreamConfig]:
    description = f"streamvol format {FORMAT}, partitions {partitions}"
    yield api.StreamConfig(
        RESULT_STREAM, description, [f"{RESULTS}.>"], max_msgs_per_subject=results_kept
    )
    # The first partition comes last, since daemons take it as the sign that all are there.
    for partition in reversed(range(partitions)):
        # What the server does not map goes to the first partition, and is not lost unseen.
        unmapped = [f"{BARS}.>"] if partition == 0 else []
        subjects = [f"{PARTITIONS}.{partition}.>", *unmapped]
        yield api.StreamConfig(bar_stream(partition), description, subjects)


async def new_book_stream(js: JetStreamContext, name: str) -> api.StreamConfig:
    """Describe a stream of books, with as many copies as the results have."""
    (root, kept), results = BOOK_STREAMS[name], await find_stream(js, RESULT_STREAM)
    return api.StreamConfig(
        name,
        f"streamvol format {FORMAT}",
        [f"{root}.>"],
        max_msgs_per_subject=kept,
        num_replicas=results.config.num_replicas if results else None,
    )


async def book_stream(js: JetStreamContext, endpoint: Endpoint, name: str) -> api.StreamInfo:
    """Find one of the streams of books, and make it if it is missing."""
    if stream := await find_stream(js, name):
        check_format(stream)
        return stream
    config = await new_book_stream(js, name)
    try:
        # On a connection of its own, since a lack of permission interrupts all that uses one.
        async with connected(endpoint) as client:
            return await jetstream(client).add_stream(config)
    except OutageError as outage:
        raise OutageError(
            f"books need the stream {name}, which could not be made ({outage}); as a user who may "
            f"create streams, run `streamvol streams {endpoint.address.origin} --books`",
            outage.state,
        ) from None


async def find_stream(js: JetStreamContext, name: str) -> api.StreamInfo | None:
    try:
        return await js.stream_info(name)
    except NotFoundError:
        return None


async def stored_partitions(js: JetStreamContext, name: str) -> int:
    """How many partitions there are, by a stream that must exist."""
    stream = await find_stream(js, name)
    if stream is None:
        raise OutageError(f"there is no stream {name}; {NO_STREAMS}", "refused")
    return partitions_of(stream)


def check_format(stream: api.StreamInfo) -> None:
    name, found = stream.config.name, _DESCRIPTION.match(stream.config.description or "")
    if found and int(found[1]) > FORMAT:
        raise OutageError(f"stream {name} is from a newer streamvol; upgrade this one", "refused")


def partitions_of(stream: api.StreamInfo) -> int:
    check_format(stream)
    name, found = stream.config.name, _DESCRIPTION.match(stream.config.description or "")
    if not found or not int(found[2] or 0):
        raise OutageError(f"stream {name} was not made by `streamvol streams`", "refused")
    return int(found[2])
