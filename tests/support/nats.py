"""A real nats-server on loopback, with the settings that deploy/ ships."""

import re
import shutil
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import msgspec
import nats

from streamvol.bus.links.endpoint import prepare_endpoint
from streamvol.bus.nats.layout import BOOK_STREAMS
from streamvol.bus.nats.provision import StreamLimits, set_up_streams
from streamvol.bus.settings.tables import SinkSettings
from tests.support.marks import needs
from tests.support.waiting import PATIENCE, free_port, wait_until

SHIPPED = Path(__file__).parents[2] / "deploy" / "nats" / "nats-server.conf"


class NatsServer:
    """With `partitions=None` it has no mapping. `extra` is added to its settings."""

    def __init__(self, folder, partitions=4, extra=""):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.configure(partitions, extra)

    def configure(self, partitions, extra=""):
        text = SHIPPED.read_text().replace(":4222", f":{self.port}")
        if partitions is None:
            text = re.sub(r"(?ms)^mappings \{.*?^\}", "", text)
        text = text.replace("partition(4,", f"partition({partitions},")
        (self.folder / "server.conf").write_text(text + extra)

    @needs("server")
    def start(self):
        program = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
        assert program, "nats-server is not installed; `make test` says how to get it"
        log = self.folder / "server.log"
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [program, "-c", "server.conf"], cwd=self.folder, stdout=output, stderr=output
            )
        wait_until(lambda: "Server is ready" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @asynccontextmanager
    async def client(self):
        client = await nats.connect(self.url, allow_reconnect=False)
        try:
            yield client
        finally:
            await client.close()

    async def create_streams(self, limits=None, books=False, **settings):
        endpoint = prepare_endpoint(SinkSettings(url=self.url, **settings))
        return await set_up_streams(endpoint, limits or StreamLimits(), books)

    async def create_streams_of_release_0_2(self):
        await self.create_streams()
        async with self.client() as client:
            for name in BOOK_STREAMS:
                await client.jsm().delete_stream(name)

    async def send(self, subject, *payloads):
        """Store bytes as they are, and anything else as JSON."""
        async with self.client() as client:
            for payload in payloads:
                encoded = payload if isinstance(payload, bytes) else msgspec.json.encode(payload)
                await client.jetstream().publish(subject, encoded)

    async def count(self, stream):
        async with self.client() as client:
            return (await client.jetstream().stream_info(stream)).state.messages

    async def stored(self, stream):
        """Every message in a stream, as (subject, JSON value or None), oldest first."""
        count = await self.count(stream)
        async with self.client() as client:
            reader = await client.jetstream().subscribe(">", stream=stream, ordered_consumer=True)
            messages = [await reader.next_msg(PATIENCE) for _ in range(count)]
        return [(each.subject, msgspec.json.decode(each.data or b"null")) for each in messages]
