import pytest

from tests.support.nats import NatsServer


@pytest.fixture
async def server(tmp_path):
    with NatsServer(tmp_path) as server:
        await server.create_streams()
        yield server
