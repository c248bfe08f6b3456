"""Creating the streams to fit the server's mapping, and reading who holds each partition."""

from dataclasses import replace
from typing import Any, NamedTuple

from nats.aio.client import Client
from nats.js import JetStreamContext, api

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import REQUEST_TIMEOUT, connected
from streamvol.bus.nats.consumer import consumers_of, machine_of
from streamvol.bus.nats.layout import bar_stream, find_stream, jetstream, new_streams, partitions_of
from streamvol.bus.nats.partitions import MAX_PARTITIONS
from streamvol.bus.nats.subjects import BARS, PARTITIONS, mapping
from streamvol.common.errors import InputError, StreamvolError

DEFAULT_RESULTS_KEPT = 10_000

_PROBE = "streamvol-probe"
_PROBES_EACH = 32  # The chance that so many for each partition all miss one is e⁻³².


class StreamLimits(NamedTuple):
    """None leaves a stream as it is, or gives a new one the default."""

    bar_days: float | None = None  # 0 keeps bars for ever.
    results_kept: int | None = None  # For each series.
    replicas: int | None = None


class Partition(NamedTuple):
    messages: int
    holder: str | None  # The machine of the daemon that has it.
    behind: int | None  # Messages that it has yet to acknowledge.


class Layout(NamedTuple):
    created: int
    is_mapped: bool
    partitions: list[Partition]


async def set_up_streams(endpoint: Endpoint, limits: StreamLimits) -> Layout:
    """Safe to run again: it creates what is missing and changes only the limits it is given."""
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
            states = [await _partition(js, number) for number in range(count)]
            return Layout(sum(created), bool(mapped), states)
    except OutageError as outage:
        raise StreamvolError(f"{endpoint.address.origin}: {endpoint.redact(str(outage))}") from None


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
    changes: dict[str, Any] = {"num_replicas": limits.replicas}
    if new.max_msgs_per_subject > 0:
        changes["max_msgs_per_subject"] = limits.results_kept
    elif limits.bar_days is not None:
        changes["max_age"] = limits.bar_days * 86_400
    changes = {name: value for name, value in changes.items() if value is not None}

    there = await find_stream(js, new.name or "")
    if there is None:
        await js.add_stream(replace(new, **changes))
        return True
    if (stored := partitions_of(there)) != count:
        raise InputError(
            f"the streams were made for {stored} partitions and the server now maps to {count}, "
            f"which would split series between daemons; put back the mapping {mapping(stored)}"
        )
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
