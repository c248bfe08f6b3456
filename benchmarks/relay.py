"""An aiomqtt relay that does nothing: receive, publish at QoS 1, acknowledge.

It is made as fast as aiomqtt allows, with a wide window and a hundred publications at a time.
"""

import asyncio
import socket
import sys

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties


async def relay(port: int) -> None:
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum = 32_768
    client = aiomqtt.Client(
        "127.0.0.1",
        port,
        protocol=aiomqtt.ProtocolVersion.V5,
        properties=properties,
        max_inflight_messages=1000,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 1000
    client._client.manual_ack_set(True)
    async with client:
        await client.subscribe("bars/#", qos=1)
        print("ready", flush=True)
        async for first in client.messages:
            waiting = min(len(client.messages), 99)
            group = [first, *[await anext(client.messages) for _ in range(waiting)]]
            sent = (client.publish("volatility/relay", m.payload, 1, retain=True) for m in group)
            await asyncio.gather(*sent)
            for message in group:
                client._client.ack(message.mid, 1)


if __name__ == "__main__":
    asyncio.run(relay(int(sys.argv[1])))
