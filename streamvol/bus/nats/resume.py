"""Where to go on reading a stream that may have lost its end.

JetStream confirms a message before it syncs. After a power cut a stream gives the lost numbers to
new messages, while a consumer still counts them as read. Only their times tell them apart.
"""

import msgspec
import numpy as np
from nats.aio.client import Client

from streamvol.bus.links.memory import StreamMark
from streamvol.bus.nats.connection import REQUEST_TIMEOUT
from streamvol.bus.nats.layout import jetstream


async def resume_after(
    client: Client, stream: str, acknowledged: int, mark: StreamMark | None
) -> tuple[int, bool]:
    """The last message that we have surely read, and whether the stream has lost some since.

    `acknowledged` is the server's own count, and `mark` is ours.
    """
    state = (await jetstream(client).stream_info(stream)).state
    before_first = max(state.first_seq - 1, 0)
    is_short = state.last_seq < acknowledged
    if mark is None:
        return (before_first if is_short else acknowledged), is_short
    is_reused = (await _stored_at(client, stream, mark.number) or 0) > mark.stored_at
    if not is_reused and mark.number <= state.last_seq:
        return min(acknowledged, mark.number), is_short
    low, high = before_first, min(mark.number, state.last_seq)
    while low < high:
        middle = (low + high + 1) // 2
        stored_at = await _stored_at(client, stream, middle)
        if stored_at is not None and stored_at <= mark.stored_at:
            low = middle
        else:
            high = middle - 1
    return min(acknowledged, low), True


async def _stored_at(client: Client, stream: str, number: int) -> int | None:
    """In nanoseconds, which nats-py's own call would drop. None if there is no such message."""
    if not number:
        return None
    request = msgspec.json.encode({"seq": number})
    reply = await client.request(f"$JS.API.STREAM.MSG.GET.{stream}", request, REQUEST_TIMEOUT)
    message = msgspec.json.decode(reply.data).get("message")
    if not message:
        return None
    return int(np.datetime64(message["time"].removesuffix("Z"), "ns").astype(np.int64))
