"""One MQTT connection: paho's protocol logic on an asyncio transport, and our own for messages.

aiomqtt wraps the same library, but it acknowledges on receipt, cannot stop reading, and drops the
reason code of a PUBACK, so a refused result would pass for a published one.
"""

import asyncio
import contextlib
import math
import socket
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from typing import Any, Self, cast

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import (
    CLOSE_TIMEOUT,
    CONNECT_TIMEOUT,
    OutageError,
    network_outage,
)
from streamvol.bus.mqtt import packets
from streamvol.bus.mqtt.pipe import Pipe, PipedClient
from streamvol.bus.mqtt.session import Session

# A broker drops what overflows its queue, and messages in flight do not count towards that.
RECEIVE_WINDOW = 32_768
_SEND_WINDOW = 1000
_FILTERS_A_PACKET = 8  # AWS IoT takes no more.
_WILL_NOT_SUPPORTED = (0x9A, 0x9B)  # For being retained, or for its QoS.
_UNSUPPORTED_VERSION = 0x84
_KEEPALIVE_TIMEOUT = 0x8D
_NOT_MQTT = "the server's answer is not MQTT"
_BUSY = (0x88, 0x89)  # "Server unavailable" and "Server busy" are not about us.


class OlderBrokerError(OutageError):
    """The broker lacks MQTT 5, and the session has turned to 3.1.1 for the next attempt."""


class WillRefusedError(OutageError):
    """The login failed, and may not with a will that asks for less."""


def connect_options(session: Session) -> dict[str, Any]:
    """Give paho's arguments for the terms that only MQTT 5 can state at the login."""
    if not session.is_v5:
        return {}
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = session.expiry
    properties.ReceiveMaximum = RECEIVE_WINDOW
    return {"clean_start": not session.expiry, "properties": properties}


class MqttConnection(asyncio.Protocol):
    """Lives as long as its socket, so no packet id can outlast the connection that gave it."""

    def __init__(self, endpoint: Endpoint, session: Session) -> None:
        self.on_messages: Callable[[list[packets.Incoming]], None] = lambda _: None
        # The reason code, or None while it is awaited, for each id that `publish` has returned.
        self.answers: dict[int, int | None] = {}
        self.on_tick: Callable[[], object] = lambda: None
        self.send_window = _SEND_WINDOW
        self.resumed = False
        # What an MQTT 5 broker says that it allows.
        self.expiry, self.max_qos, self.can_retain = session.expiry, 1, True
        self.max_packet_bytes: int | None = None
        self._endpoint, self._session = endpoint, session
        self._client, self._reader = self._make_client(), packets.PacketReader()
        self._accepted = False
        self._replies: dict[int | None, list[ReasonCode]] = {}
        self._outage: OutageError | None = None
        self._changed = asyncio.Event()
        self._closed = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._socket: Any = None

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        """Connect and log in. Raises `OutageError`, as does everything else here."""
        address, loop = self._endpoint.address, asyncio.get_running_loop()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await loop.create_connection(
                    lambda: self, address.host, address.port, ssl=self._endpoint.tls
                )
        except OSError as error:
            raise network_outage(error) from None
        try:
            await self.until(lambda: self._accepted, "the login")
            yield self
        finally:
            try:
                await self._say_goodbye()
            finally:
                self.fail(OutageError("closed"))
                transport.abort()

    async def until(self, condition: Callable[[], object], reply_to: str = "") -> None:
        """Wait for something that packets bring about; for a reply, not for ever."""
        if reply_to:
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    return await self.until(condition)
            except TimeoutError:
                raise OutageError(f"the broker did not answer {reply_to}") from None
        while not condition():
            if self._outage:
                raise self._outage
            self._changed.clear()
            await self._changed.wait()
        return None

    def wake(self) -> None:
        """Have `until` look again, for a change that no packet brought."""
        self._changed.set()

    async def subscribe(
        self, filters: Sequence[str], retained_again: bool = False
    ) -> list[ReasonCode]:
        """Ask for QoS 1, and return the broker's answer for each filter."""
        # Sent again to a resumed session, a retained bar could overtake the older ones queued.
        once = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        options: Any = once if self._session.is_v5 and not retained_again else 1
        return await self._ask(
            lambda some: self._client.subscribe([(topic, options) for topic in some]), filters
        )

    async def unsubscribe(self, filters: Sequence[str]) -> list[ReasonCode]:
        """MQTT 3.1.1 answers with no codes."""
        return await self._ask(self._client.unsubscribe, filters)

    def publish(self, messages: Iterable[tuple[str, bytes]], qos: int, retain: bool) -> list[int]:
        """Send topics and payloads, and return their ids. The caller takes them from `answers`."""
        next_id, is_v5 = self._client.next_packet_id, self._session.is_v5
        ids, encoded = [], []
        for topic, payload in messages:
            packet_id = next_id() if qos else 0
            ids.append(packet_id)
            encoded.append(packets.publish_packet(topic, payload, packet_id, retain, is_v5))
        if qos:
            self.answers.update(dict.fromkeys(ids))
        if encoded:
            self._client.send_packets(b"".join(encoded))
            self._client.pipe.flush()
        return ids

    def acknowledge(self, answers: bytes) -> None:
        if not self._outage:
            self._client.send_packets(answers)

    def set_reading(self, reading: bool) -> None:
        transport = self._client.pipe.transport
        if not transport.is_closing():
            (transport.resume_reading if reading else transport.pause_reading)()

    def fail(self, outage: OutageError) -> None:
        self._outage = self._outage or outage
        self._changed.set()
        if self._timer:
            self._timer.cancel()

    @property
    def is_open(self) -> bool:
        return self._accepted and not self._outage

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client.pipe = Pipe(cast(asyncio.Transport, transport))
        self._socket = transport.get_extra_info("socket")  # asyncio has set TCP_NODELAY on it.
        address, keepalive = self._endpoint.address, math.ceil(self._endpoint.keepalive)
        self._client.connect(
            address.host, address.port, keepalive, **connect_options(self._session)
        )
        self._tick()

    def data_received(self, data: bytes) -> None:
        self._client.note_received()
        messages: list[packets.Incoming] = []
        try:
            self._read(data, messages)
        except packets.MalformedPacketError:
            self.fail(OutageError(_NOT_MQTT))
        if messages:
            self.on_messages(messages)
        self._changed.set()
        # Mosquitto by default holds small packets until the last one is acknowledged by TCP,
        # which Linux would put off for 40 ms.
        if hasattr(socket, "TCP_QUICKACK"):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def connection_lost(self, error: Exception | None) -> None:
        self._closed.set()
        if isinstance(error, OSError) and not isinstance(error, ConnectionError):
            self.fail(network_outage(error))
        elif self._accepted:
            self.fail(OutageError("the broker closed the connection"))
        else:
            advice = "want a client certificate" if self._endpoint.tls else "want mqtts://"
            # Hanging up is the only way that 3.1.1 has to refuse a will.
            kind = OutageError if self._session.is_v5 else WillRefusedError
            self.fail(kind(f"the server hung up before the login; does it {advice}?"))

    def _read(self, data: bytes, messages: list[packets.Incoming]) -> None:
        answers, is_v5 = self.answers, self._session.is_v5
        for first, body in self._reader.feed(data):
            if self._outage:
                return
            if first & 0xF0 == packets.PUBLISH:
                messages.append(packets.read_publish(first, body, is_v5))
            elif first == packets.PUBACK:
                packet_id, code = packets.read_puback(body)
                if packet_id in answers:
                    answers[packet_id] = code
            else:
                self._hand_to_paho(packets.packet(first, body))

    def _hand_to_paho(self, packet: bytes) -> None:
        self._client.pipe.feed(packet)
        try:
            if self._client.loop_read() != paho.MQTT_ERR_SUCCESS:
                self.fail(OutageError(_NOT_MQTT))
        except Exception as error:  # paho lets its parser's errors through, of many kinds.
            self.fail(OutageError(f"{_NOT_MQTT} ({type(error).__name__})"))
        self._client.loop_write()

    async def _ask(
        self, send: Callable[[list[str]], tuple[object, int | None]], filters: Sequence[str]
    ) -> list[ReasonCode]:
        codes = []
        for start in range(0, len(filters), _FILTERS_A_PACKET):
            _, packet_id = send(list(filters[start : start + _FILTERS_A_PACKET]))
            await self.until(partial(self._replies.__contains__, packet_id), "the subscription")
            codes += self._replies.pop(packet_id)
        return codes

    def _make_client(self) -> PipedClient:
        session = self._session
        client = PipedClient(
            CallbackAPIVersion.VERSION2,
            session.client_id,
            clean_session=None if session.is_v5 else not session.expiry,
            protocol=paho.MQTTv5 if session.is_v5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        if self._endpoint.username is not None:
            client.username_pw_set(self._endpoint.username, self._endpoint.password)
        if session.will:
            client.will_set(*session.will)
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = client.on_unsubscribe = self._on_reply
        return client

    def _on_reply(
        self, _: object, __: object, packet_id: int, codes: list[ReasonCode], ___: object
    ) -> None:
        self._replies[packet_id] = codes

    def _on_connect(
        self, _: object, __: object, flags: paho.ConnectFlags, code: ReasonCode, properties: object
    ) -> None:
        if code.value == _UNSUPPORTED_VERSION and self._session.version is None:
            self._session.version = "3.1.1"
            self.fail(OlderBrokerError("the broker lacks MQTT 5; trying 3.1.1", "connecting"))
        elif code.is_failure:
            detail = f"the broker refused the login: {code}"
            kind = WillRefusedError if code.value in _WILL_NOT_SUPPORTED else OutageError
            self.fail(kind(detail, "down" if code.value in _BUSY else "refused"))
        else:
            self._accepted, self.resumed = True, flags.session_present
            allowed = getattr(properties, "ReceiveMaximum", _SEND_WINDOW)
            self.send_window = min(allowed, _SEND_WINDOW)
            self.expiry = getattr(properties, "SessionExpiryInterval", self.expiry)
            self.max_qos = min(getattr(properties, "MaximumQoS", 1), 1)
            self.can_retain = bool(getattr(properties, "RetainAvailable", True))
            self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)

    def _on_disconnect(
        self, _: object, __: object, flags: paho.DisconnectFlags, code: ReasonCode, ___: object
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            detail = f"the broker ended the connection: {code}"
            too_large = code.value == packets.PACKET_TOO_LARGE
            self.fail(OutageError(detail, "refused" if too_large else "down"))
        elif code.value == _KEEPALIVE_TIMEOUT:
            self.fail(OutageError("the broker stopped answering pings"))
        else:
            self.fail(OutageError(_NOT_MQTT))

    def _tick(self) -> None:
        period = min(self._endpoint.keepalive, 1.0) / 4
        self._timer = asyncio.get_running_loop().call_later(period, self._tick)
        self._client.loop_misc()
        if self.is_open:
            self.on_tick()

    async def _say_goodbye(self) -> None:
        """Let the broker hang up: closing over unread data would reset the connection, and
        could destroy our last acknowledgements."""
        if not self.is_open:
            return
        self._client.disconnect()
        self._client.pipe.flush()
        self.set_reading(True)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await self._closed.wait()
