import signal

import pytest

from streamvol.bus.settings.tables import TlsSettings
from tests.support.bus import running_sink, running_source
from tests.support.certificates import Certificates
from tests.support.nats import NatsServer

both_ends = pytest.mark.parametrize("running", [running_source, running_sink])


@both_ends
async def test_a_server_that_is_absent_at_the_start_is_waited_for(server, running):
    server.stop()
    async with running(url=server.url) as end:
        await end.state("down", "nothing is listening")
        server.start()
        await end.state("up")


@both_ends
async def test_a_server_that_stays_connected_and_says_nothing_is_noticed(server, running):
    async with running(url=server.url, keepalive=0.3) as end:
        await end.state("up")
        server.process.send_signal(signal.SIGSTOP)
        await end.state("down")
        server.process.send_signal(signal.SIGCONT)
        await end.state("up")


@pytest.mark.parametrize(
    ("rule", "login"),
    [("user: desk, password: s3cret", "desk:s3cret"), ("token: s3cret", "s3cret")],
)
async def test_a_wrong_login_is_refused_and_a_right_one_works(server, rule, login, caplog):
    server.stop()
    server.configure(4, f"authorization {{ {rule} }}")
    server.start()
    async with running_source(url=server.url.replace("//", f"//{login}x@")) as source:
        await source.state("refused", "Authorization Violation")
    async with running_source(url=server.url.replace("//", f"//{login}@")) as source:
        await source.state("up")
    assert "s3cret" not in caplog.text


async def test_a_subject_that_the_user_may_not_use_is_named(server):
    server.stop()
    denied = 'permissions: { publish: { deny: "$JS.API.CONSUMER.>" } }'
    server.configure(4, f"authorization {{ users: [{{ user: desk, password: word, {denied} }}] }}")
    server.start()
    async with running_source(url=server.url, username="desk", password="word") as source:
        await source.state("refused", "permissions violation")


async def test_tls_verifies_the_server_and_shows_our_certificate(tmp_path):
    files = Certificates(tmp_path / "tls")
    rule = (
        f'tls {{ cert_file: "{files.server_certificate}", key_file: "{files.server_key}", '
        f'ca_file: "{files.ca}", verify: true }}'
    )
    tls = {"ca": files.ca, "certificate": files.client_certificate, "key": files.client_key}
    with NatsServer(tmp_path, extra=rule) as server:
        await server.create_streams(tls=TlsSettings(**tls))
        async with running_source(url=server.url) as source:
            await source.state("refused", "not trusted")
        async with running_source(url=server.url, tls=tls) as source:
            await source.state("up")


async def test_with_tls_set_a_plain_server_is_refused(server):
    async with running_sink(url=server.url, tls={}) as sink:
        await sink.state("refused", "offers none")
