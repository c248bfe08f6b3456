"""Creating the streams to fit the server's mapping, and reading who holds each partition."""

from dataclasses import replace
from typing import Any, NamedTuple

from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import APIError

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import REQUEST_TIMEOUT, connected, outage
from streamvol.bus.nats.consumer import consumers_of, machine_of
from streamvol.bus.nats.layout import (
    BOOK_STREAMS,
    POSITION_STREAM,
    bar_stream,
    check_format,
    find_stream,
    jetstream,
    new_book_stream,
    new_streams,
    partitions_of,
)
from streamvol.bus.nats.partitions import MAX_PARTITIONS
from streamvol.bus.nats.subjects import BARS, PARTITIONS, mapping
from streamvol.common.errors import InputError, StreamvolError

DEFAULT_RESULTS_KEPT = 10_000

_PROBE = "streamvol-probe"
_PROBES_EACH = 32  # The chance that so many for each partition all miss one is e⁻³².


class StreamLimits(NamedTuple):
    """None leaves a stream as it is, or gives a new one the default."""

    bar_days: float | None = None  # 0 keeps bars for ever.
    results_kept: int | None = None  # For each series and book.
    replicas: int | None = None


class Partition(NamedTuple):
    messages: int
    holder: str | None  # The machine of the daemon that has it.
    behind: int | None  # Messages that it has yet to acknowledge.


class Layout(NamedTuple):
    created: int
    is_mapped: bool
    partitions: list[Partition]
    lacking: list[str]  # Why any stream of books is not there.


async def set_up_streams(endpoint: Endpoint, limits: StreamLimits, books: bool = False) -> Layout:
    """Create what is missing, and change only the limits given, so that it is safe to run again.

    Streams in use gain those of books only on request, since other programs may use their subjects.
    """
    try:
        async with connected(endpoint) as client:
            js = jetstream(client)
            await js.account_info()
            mapped = await _mapped_partitions(client)
            count = mapped or 1
            created = [
                await _create_or_update(js, config, count, limits)
                for config in new_streams(count, DEFAULT_RESULTS_KEPT)
            ]
            are_wanted, lacking = books or all(created), []
            for name in BOOK_STREAMS:
                try:
                    created.append(await _set_up_for_books(js, name, limits, are_wanted))
                except APIError as error:
                    lacking.append(f"stream {name}, which only books need: {outage(error)}")
            if books and lacking:
                raise OutageError("; ".join(lacking))
            states = [await _partition(js, number) for number in range(count)]
            return Layout(sum(created), bool(mapped), states, lacking)
    except OutageError as error:
        raise StreamvolError(f"{endpoint.address.origin}: {endpoint.redact(str(error))}") from None


async def _mapped_partitions(client: Client) -> int:
    """No request shows a server's mappings, so send empty messages and see where they come out."""
    arrivals = await client.subscribe(f"{PARTITIONS}.*.{_PROBE}.*")
    # JetStream does not store a message that is meant for some other stream.
    headers = {api.Header.EXPECTED_STREAM.value: "NONE"}
    seen, sent = {"0"}, 0
    while sent < (enough := _PROBES_EACH * min(len(seen) + 1, MAX_PARTITIONS + 1)):
        for number in range(sent, enough):
            await client.publish(f"{BARS}.{_PROBE}.{number}", headers=headers)
        await _all_answered(client)
        if not arrivals.delivered:
            return 0
        for _ in range(sent, enough):
            seen.add((await arrivals.next_msg(REQUEST_TIMEOUT)).subject.split(".")[1])
        sent = enough
    if len(seen) > MAX_PARTITIONS or seen != set(map(str, range(len(seen)))):
        raise InputError(
            f"the server must map bars to 1 to {MAX_PARTITIONS:,} partitions, as in {mapping(4)}"
        )
    return len(seen)


async def _all_answered(client: Client) -> None:
    """A request, unlike nats-py's ping, cannot overtake what was published before it."""
    await jetstream(client).account_info()


async def _create_or_update(
    js: JetStreamContext, new: api.StreamConfig, count: int, limits: StreamLimits
) -> bool:
    there = await find_stream(js, new.name or "")
    if there and (stored := partitions_of(there)) != count:
        raise InputError(
            f"the streams were made for {stored} partitions and the server now maps to {count}, "
            f"which would split series between daemons; put back the mapping {mapping(stored)}"
        )
    return await _apply(js, new, there, limits)


async def _set_up_for_books(
    js: JetStreamContext, name: str, limits: StreamLimits, is_wanted: bool
) -> bool:
    if there := await find_stream(js, name):
        check_format(there)
    elif not is_wanted:
        return False
    if name == POSITION_STREAM:
        limits = StreamLimits(replicas=limits.replicas)
    return await _apply(js, await new_book_stream(js, name), there, limits)


async def _apply(
    js: JetStreamContext, new: api.StreamConfig, there: api.StreamInfo | None, limits: StreamLimits
) -> bool:
    """Give a stream its limits, and say whether it had to be created."""
    changes: dict[str, Any] = {"num_replicas": limits.replicas}
    if new.max_msgs_per_subject > 0:
        changes["max_msgs_per_subject"] = limits.results_kept
    elif limits.bar_days is not None:
        changes["max_age"] = limits.bar_days * 86_400
    changes = {name: value for name, value in changes.items() if value is not None}
    if there is None:
        await js.add_stream(replace(new, **changes))
        return True
    if changes:
        await js.update_stream(replace(there.config, **changes))
    return False


async def _partition(js: JetStreamContext, number: int) -> Partition:
    messages = (await js.stream_info(bar_stream(number))).state.messages
    for info in await consumers_of(js, bar_stream(number)):
        if info.push_bound:
            behind = (info.num_pending or 0) + (info.num_ack_pending or 0)
            return Partition(messages, machine_of(info), behind)
    return Partition(messages, None, None)
