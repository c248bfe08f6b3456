"""The streams on a server: one for each partition of the bars, and one for the results."""

import re
from collections.abc import Iterator

from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import NO_STREAMS, REQUEST_TIMEOUT
from streamvol.bus.nats.subjects import BARS, PARTITIONS, RESULTS

FORMAT = 1
RESULT_STREAM = "STREAMVOL_RESULTS"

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


def partitions_of(stream: api.StreamInfo) -> int:
    name, found = stream.config.name, _DESCRIPTION.match(stream.config.description or "")
    if found and int(found[1]) > FORMAT:
        raise OutageError(f"stream {name} is from a newer streamvol; upgrade this one", "refused")
    if not found or not int(found[2] or 0):
        raise OutageError(f"stream {name} was not made by `streamvol streams`", "refused")
    return int(found[2])
